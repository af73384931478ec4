import { useState } from "react";
import { createRoot } from "react-dom/client";
import { BrowserRouter, Link, Route, Routes, useParams } from "react-router";

import fruit from "./fruit.svg";
import "./style.css";

function Search() {
  const [words, setWords] = useState("");
  const found = words !== "" && "quince".startsWith(words);
  return (
    <>
      <h1>Orchard</h1>
      <input type="search" onChange={(event) => setWords(event.target.value)} />
      {found && <Link className="result" to="/pruning/2.3.4">Pruning a quince</Link>}
    </>
  );
}

function Guide() {
  return <h1>Pruning {useParams().version}</h1>;
}

createRoot(document.getElementById("app")).render(
  <BrowserRouter>
    <img src={fruit} alt="" />
    <Routes>
      <Route path="/" element={<Search />} />
      <Route path="/pruning/:version" element={<Guide />} />
    </Routes>
  </BrowserRouter>,
);
