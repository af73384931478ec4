//! What a page, a stylesheet or a script needs a content security policy to allow.
//!
//! Pages are parsed. Stylesheets and scripts are only searched, so what a script works out as it runs is not found.

use std::collections::BTreeSet;
use std::convert::Infallible;

use html5gum::emitters::callback::{CallbackEmitter, CallbackEvent};
use html5gum::{Span, Tokenizer};
use memchr::memmem;

use crate::http::host;

/// From one file.
const MAX_FOUND: usize = 64;
const MAX_ATTRIBUTES: usize = 64;
const MAX_URL: usize = 300;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Need {
    pub directive: &'static str,
    /// As it would stand in the policy. It holds nothing that could end a directive or a TOML string.
    pub source: String,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Sighting {
    pub need: Need,
    /// Words that follow the file's name.
    pub what: &'static str,
}

#[derive(Default)]
pub struct Page {
    pub sightings: Vec<Sighting>,
    /// The URLs of its scripts and stylesheets.
    pub assets: Vec<String>,
}

#[derive(Default)]
struct Found {
    sightings: BTreeSet<Sighting>,
    assets: Vec<String>,
}

#[derive(Default)]
struct Tag {
    name: Vec<u8>,
    attributes: Vec<(Vec<u8>, Vec<u8>)>,
}

/// A kind of thing that a URL leads to.
#[derive(Clone, Copy, PartialEq)]
struct Kind {
    directive: &'static str,
    from_data: &'static str,
    from_elsewhere: &'static str,
}

const SCRIPT: Kind =
    Kind { directive: "script-src", from_data: "has a data: script", from_elsewhere: "loads a script" };
const STYLE: Kind =
    Kind { directive: "style-src", from_data: "has a data: stylesheet", from_elsewhere: "loads a stylesheet" };
const IMAGE: Kind = Kind { directive: "img-src", from_data: "has a data: image", from_elsewhere: "loads an image" };
const FONT: Kind = Kind { directive: "font-src", from_data: "has a data: font", from_elsewhere: "loads fonts" };
const MEDIA: Kind =
    Kind { directive: "media-src", from_data: "has data: audio or video", from_elsewhere: "loads audio or video" };
const FRAME: Kind = Kind { directive: "frame-src", from_data: "has a data: frame", from_elsewhere: "has a frame" };
const OBJECT: Kind =
    Kind { directive: "object-src", from_data: "has a data: object", from_elsewhere: "embeds an object" };
const FETCH: Kind = Kind { directive: "connect-src", from_data: "fetches a data: URL", from_elsewhere: "fetches data" };

pub const INLINE: &str = "'unsafe-inline'";
pub const FRAME_ANCESTORS: &str = "frame-ancestors";

/// The tokenizer's own tokens would keep every error and attribute, which can take a hundred times the page's size.
pub fn of_page(html: &[u8]) -> Page {
    let (mut found, mut open, mut tag) = (Found::default(), None, Tag::default());
    let mut emitter = CallbackEmitter::new(|event: CallbackEvent<'_>, _: Span<()>| -> Option<Infallible> {
        match (event, open) {
            (CallbackEvent::OpenStartTag { name }, _) => tag = Tag { name: name.to_vec(), attributes: Vec::new() },
            (CallbackEvent::AttributeName { name }, _) => {
                tag.attributes.truncate(MAX_ATTRIBUTES);
                tag.attributes.push((name.to_vec(), Vec::new()));
            }
            (CallbackEvent::AttributeValue { value }, _) => tag.attributes.last_mut()?.1 = value.to_vec(),
            (CallbackEvent::CloseStartTag { .. }, _) => open = found.in_tag(&tag),
            (CallbackEvent::String { value }, Some(SCRIPT)) if !value.trim_ascii().is_empty() => {
                found.add(SCRIPT, INLINE, "has an inline <script>");
                found.in_script(value);
            }
            (CallbackEvent::String { value }, Some(STYLE)) if !value.trim_ascii().is_empty() => {
                found.add(STYLE, INLINE, "has a <style> element");
                found.in_stylesheet(value);
            }
            (CallbackEvent::EndTag { .. }, _) => open = None,
            _ => {}
        }
        None
    });
    emitter.naively_switch_states(true);
    let Ok(()) = Tokenizer::new_with_emitter(html, emitter).finish();
    Page { sightings: found.sightings.into_iter().collect(), assets: found.assets }
}

pub fn of_stylesheet(css: &[u8]) -> Vec<Sighting> {
    let mut found = Found::default();
    found.in_stylesheet(css);
    found.sightings.into_iter().collect()
}

pub fn of_script(script: &[u8]) -> Vec<Sighting> {
    let mut found = Found::default();
    found.in_script(script);
    found.sightings.into_iter().collect()
}

impl Sighting {
    pub fn webassembly(what: &'static str) -> Self {
        Self { need: Need { directive: SCRIPT.directive, source: "'wasm-unsafe-eval'".into() }, what }
    }
}

impl Found {
    /// Returns what kind of text follows the tag, if a browser acts on that.
    fn in_tag(&mut self, tag: &Tag) -> Option<Kind> {
        let attribute = |name: &str| {
            tag.attributes.iter().find(|(known, _)| known == name.as_bytes()).map(|(_, value)| value.trim_ascii())
        };
        let lower = |name| String::from_utf8_lossy(attribute(name).unwrap_or_default()).to_ascii_lowercase();
        let has_relation = |wanted: &str| lower("rel").split_whitespace().any(|relation| relation == wanted);
        for (name, value) in tag.attributes.iter().filter(|(_, value)| !value.is_empty()) {
            match &name[..] {
                b"style" => {
                    self.add(STYLE, INLINE, "has a style attribute");
                    self.in_stylesheet(value);
                }
                [b'o', b'n', _, _, ..] => self.add(SCRIPT, INLINE, "has an event handler attribute"),
                b"href" if value.starts_with(b"javascript:") => self.add(SCRIPT, INLINE, "has a javascript: link"),
                b"srcset" => value.split(u8::is_ascii_whitespace).for_each(|url| self.in_url(IMAGE, url)),
                b"poster" => self.in_url(IMAGE, value),
                _ => {}
            }
        }
        let runs = || {
            let kind = lower("type");
            ["", "module", "importmap", "speculationrules"].contains(&&*kind) || kind.ends_with("script")
        };
        let (kind, url) = match &tag.name[..] {
            b"style" => return Some(STYLE),
            b"script" if runs() => (SCRIPT, "src"),
            b"link" if has_relation("stylesheet") => (STYLE, "href"),
            b"link" if has_relation("modulepreload") => (SCRIPT, "href"),
            b"link" if has_relation("icon") => (IMAGE, "href"),
            b"img" => (IMAGE, "src"),
            b"audio" | b"video" | b"source" | b"track" => (MEDIA, "src"),
            b"iframe" | b"frame" => (FRAME, "src"),
            b"embed" => (OBJECT, "src"),
            b"object" => (OBJECT, "data"),
            _ => return None,
        };
        match attribute(url) {
            Some(url) => self.in_url(kind, url),
            None if tag.name == b"script" => return Some(SCRIPT),
            None => {}
        }
        None
    }

    fn in_stylesheet(&mut self, css: &[u8]) {
        let argument = |at: usize| {
            let rest = css[at..].trim_ascii_start();
            let rest = rest.strip_prefix(b"url(").unwrap_or(rest).trim_ascii_start();
            let rest = rest.strip_prefix(b"\"").or(rest.strip_prefix(b"'")).unwrap_or(rest);
            rest[..rest.len().min(MAX_URL)].split(|byte| b"\"')".contains(byte)).next().unwrap_or_default()
        };
        for at in memmem::find_iter(css, b"@import") {
            self.in_url(STYLE, argument(at + "@import".len()));
        }
        for at in memmem::find_iter(css, b"url(").filter(|&at| !css[..at].trim_ascii_end().ends_with(b"@import")) {
            let url = argument(at);
            let is_font =
                [&b"font"[..], b"woff", b".ttf", b".otf", b".eot"].iter().any(|word| memmem::find(url, word).is_some());
            let is_font = is_font && !url.starts_with(b"data:image/");
            self.in_url(if is_font { FONT } else { IMAGE }, url);
        }
    }

    fn in_script(&mut self, script: &[u8]) {
        let has = |text: &str| memmem::find(script, text.as_bytes()).is_some();
        let quoted = |before: &str, text: &str| ['"', '\'', '`'].map(|quote| format!("{before}{quote}{text}"));
        if has("WebAssembly.instantiate") || has("WebAssembly.compile") || has("new WebAssembly.Module") {
            self.sightings.insert(Sighting::webassembly("runs WebAssembly"));
        }
        // Bundlers turn small images into such strings.
        if quoted("", "data:image/").iter().any(|text| has(text)) {
            self.in_url(IMAGE, b"data:");
        }
        if quoted("createElement(", "style").iter().any(|text| has(text)) {
            self.add(STYLE, INLINE, "can make <style> elements");
        }
        if has("new Worker(") && has("createObjectURL(") && has("new Blob(") {
            self.add(Kind { directive: "worker-src", ..SCRIPT }, "blob:", "starts a worker from a blob");
        }
        for (kind, call) in [(FETCH, "fetch("), (SCRIPT, "import("), (SCRIPT, "from "), (SCRIPT, "from")] {
            for start in quoted(call, "") {
                for at in memmem::find_iter(script, &format!("{start}https://")) {
                    let url = &script[at + start.len()..script.len().min(at + MAX_URL)];
                    self.in_url(kind, url.split(|byte| b"\"'`".contains(byte)).next().unwrap_or_default());
                }
            }
        }
    }

    fn in_url(&mut self, kind: Kind, url: &[u8]) {
        let url = String::from_utf8_lossy(&url[..url.len().min(MAX_URL)]);
        let lower = url.to_ascii_lowercase();
        if let Some(rest) = lower.strip_prefix("https://").or(lower.strip_prefix("//")) {
            let authority = rest.split(['/', '?', '#']).next().unwrap_or_default();
            if host::normalize(authority).is_ok() {
                self.add(kind, &format!("https://{authority}"), kind.from_elsewhere);
            }
            // Such a stylesheet names fonts that we cannot see.
            match (kind, authority) {
                (STYLE, "fonts.googleapis.com") => self.in_url(FONT, b"https://fonts.gstatic.com"),
                (STYLE, _) => self.in_url(FONT, url.as_bytes()),
                _ => {}
            }
        } else if lower.starts_with("data:") {
            // Pages say `data:,` to have no icon.
            if lower != "data:," {
                self.add(kind, "data:", kind.from_data);
            }
        } else if url.is_empty() || url.split(['/', '?', '#']).next().is_some_and(|start| start.contains(':')) {
            // Another scheme, such as about:.
        } else if [FRAME, OBJECT].contains(&kind) {
            self.add(Kind { directive: FRAME_ANCESTORS, ..kind }, "'self'", "has a frame of the same site");
        } else if [SCRIPT, STYLE].contains(&kind) && self.assets.len() < MAX_FOUND {
            self.assets.extend(url.split(['?', '#']).next().map(str::to_owned));
        }
    }

    fn add(&mut self, kind: Kind, source: &str, what: &'static str) {
        if self.sightings.len() < MAX_FOUND {
            self.sightings.insert(Sighting { need: Need { directive: kind.directive, source: source.into() }, what });
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn needs(html: &str) -> String {
        let needs: BTreeSet<Need> =
            of_page(html.as_bytes()).sightings.into_iter().map(|sighting| sighting.need).collect();
        needs.iter().map(|need| format!("{} {}", need.directive, need.source)).collect::<Vec<_>>().join("; ")
    }

    #[test]
    fn each_thing_that_a_policy_can_block_is_found() {
        for (html, expected) in [
            ("<STYLE>a{}</STYLE>", "style-src 'unsafe-inline'"),
            ("<p style='background:url( \"data:image/png;x\")'>", "img-src data:; style-src 'unsafe-inline'"),
            (
                "<script type=module>WebAssembly.instantiate(x)</script>",
                "script-src 'unsafe-inline'; script-src 'wasm-unsafe-eval'",
            ),
            ("<a onClick=go()>", "script-src 'unsafe-inline'"),
            ("<img srcset='a.png 1x, //cdn.example:8/b.png 2x'>", "img-src https://cdn.example:8"),
            ("<iframe src=demo.html?a:b></iframe>", "frame-ancestors 'self'"),
            ("<iframe src=https://video.example/x></iframe>", "frame-src https://video.example"),
            (
                "<link rel=stylesheet href=https://fonts.googleapis.com/css>",
                "font-src https://fonts.gstatic.com; style-src https://fonts.googleapis.com",
            ),
            (
                "<style>@import url(//a.example/a.css); a{src:url(data:font/woff2;x)}</style>",
                "font-src data:; font-src https://a.example; style-src 'unsafe-inline'; style-src https://a.example",
            ),
            (
                "<script>fetch(`https://api.example/x`)</script>",
                "connect-src https://api.example; script-src 'unsafe-inline'",
            ),
        ] {
            assert_eq!(needs(html), expected, "{html}");
        }
    }

    #[test]
    fn what_a_browser_does_not_act_on_needs_nothing() {
        for html in [
            "<!-- <style>a{}</style> --><pre>&lt;script>x&lt;/script> style=a</pre>",
            "<script src=a.js> </script><script type=application/json>{\"a\": \"<style>b\"}</script>",
            "<textarea><script>x</script></textarea><a href=https://other.example/>x</a>",
            "<link rel=icon href=data:,><link rel=canonical href=https://a.example/><iframe src=about:blank></iframe>",
        ] {
            assert_eq!(needs(html), "", "{html}");
        }
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_page_cannot_put_its_own_words_into_the_policy(url in r#"(https:)?//[a.;"' \n*é:/]{0,8}"#) {
            for Sighting { need, .. } in of_page(format!("<img src=\"{url}\"><style>@import {url}").as_bytes()).sightings {
                let is_origin = need.source.strip_prefix("https://").is_some_and(|host| host.bytes().all(|byte| b"a.:".contains(&byte)));
                prop_assert!(is_origin || need.source == INLINE, "{}", need.source);
            }
        }
    }
}
