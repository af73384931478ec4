//! pebble with real validation, its DNS server, and a proxy in front of it that tests can make misbehave.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::process::Stdio;
use std::sync::{Arc, Mutex};

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use nix::sched::{CloneFlags, unshare};
use rustls::pki_types::PrivateKeyDer;
use serde_json::{Value, json};
use taberna_tests::tools::{Background, external, succeed};
use taberna_tests::*;

/// By a name, so that the ACME child has to use DNS.
pub const DIRECTORY: &str = "https://ca.test:14001/dir";
pub const BINDING_KEY: &str = "c2hhcmVkIHdpdGggdGhlIGF1dGhvcml0eSwgYW5kIGxvbmcgZW5vdWdo";

pub enum Conduct {
    Honest,
    /// These bytes in place of pebble's answer.
    Say(String),
    Endless,
    /// pebble acts on the request, and its answer is kept back.
    Silent,
}

type Script = Box<dyn Fn(&str) -> Conduct + Send>;
type Requests = Mutex<Vec<(String, Vec<u8>)>>;

pub struct Authority {
    /// The paths and bodies of the requests so far, but for those that pebble has refused by chance.
    requests: Arc<Requests>,
    script: Arc<Mutex<Script>>,
    pub folder: Setup,
    _programs: [Background; 2],
}

impl Authority {
    /// `more` has keys for pebble's configuration.
    pub fn start(more: Value) -> Self {
        Self::start_reusing(more, 0)
    }

    /// That share of the names which an account has proved need no new proof.
    pub fn start_reusing(more: Value, percent: u8) -> Self {
        link::isolate();
        let folder = Setup::new();
        unshare(CloneFlags::CLONE_NEWNS).unwrap();
        succeed(external("mount").args(["--make-rprivate", "/"]));
        succeed(
            external("mount")
                .arg("--bind")
                .arg(folder.write("resolv.conf", "nameserver 127.0.0.1\n"))
                .arg("/etc/resolv.conf"),
        );
        let mut settings = json!({
            "listenAddress": "127.0.0.1:14000", "managementListenAddress": "127.0.0.1:15000", "certificate": "site.crt",
            "privateKey": "site.key", "httpPort": 80, "tlsPort": 443, "retryAfter": {"authz": 1, "order": 1},
        });
        settings.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
        folder.write("pebble.json", json!({"pebble": settings}).to_string());
        let run = |program: &str, arguments: &[&str]| {
            let mut command = external(program);
            command.args(arguments).current_dir(folder.path("")).stdout(Stdio::null()).stderr(Stdio::null());
            let habits = [("PEBBLE_VA_NOSLEEP", "1"), ("PEBBLE_WFE_NONCEREJECT", "20")];
            Background(command.envs(habits).env("PEBBLE_AUTHZREUSE", percent.to_string()).spawn().unwrap())
        };
        let dns = [
            "-dns01",
            "127.0.0.1:53",
            "-http01",
            "",
            "-https01",
            "",
            "-tlsalpn01",
            "",
            "-doh",
            "",
            "-defaultIPv6",
            "",
            "-management",
            "127.0.0.1:8055",
        ];
        let programs = [
            run("pebble-challtestsrv", &dns),
            run("pebble", &["-config", "pebble.json", "-dnsserver", "127.0.0.1:53"]),
        ];
        wait_until("pebble", || {
            [8055, 14_000, 15_000].iter().all(|port| std::net::TcpStream::connect(("127.0.0.1", *port)).is_ok())
        });
        let root = Target::new(([127, 0, 0, 1], 15_000).into(), "localhost").fetch(H1, "/roots/0".into()).unwrap();
        folder.write("root.pem", root.body);

        let script: Script = Box::new(|_| Conduct::Honest);
        let authority =
            Self { requests: Arc::default(), script: Arc::new(Mutex::new(script)), folder, _programs: programs };
        authority.start_proxy();
        // As with a real one, the resolver has two addresses to sort, and one of them may lead nowhere.
        add_record("add-aaaa", "ca.test", "::1");
        authority
    }

    pub fn behave(&self, script: impl Fn(&str) -> Conduct + Send + 'static) {
        *self.script.lock().unwrap() = Box::new(script);
    }

    pub fn count(&self, path: &str) -> usize {
        self.requests.lock().unwrap().iter().filter(|request| request.0.starts_with(path)).count()
    }

    /// What the latest request for `path` has signed.
    pub fn payload(&self, path: &str) -> Value {
        let requests = self.requests.lock().unwrap();
        let body: Value =
            serde_json::from_slice(&requests.iter().rfind(|request| request.0 == path).unwrap().1).unwrap();
        serde_json::from_slice(&URL_SAFE_NO_PAD.decode(body["payload"].as_str().unwrap()).unwrap()).unwrap()
    }

    /// Nothing listens where it leads.
    pub fn misdirect(&self, name: &str) {
        add_record("add-a", name, "127.0.0.9");
    }

    /// With the usual vhost, whose certificate is a file, and one for `names` with ACME.
    pub fn setup(&self, names: &[&str], lines: &str) -> Setup {
        let mut setup =
            Setup::new().with("listen", "['127.0.0.1:443']").with("acme.directory", format!("'{DIRECTORY}'"));
        setup.blocks +=
            &format!("[[vhost]]\nserver_names = {names:?}\ndocument_root = 'www'\ntls.acme = true\n{lines}\n");
        setup.with("acme.state_dir", "'kept'").with("acme.ca_file", "'ca.pem'")
    }

    /// A client that trusts pebble's root alone.
    pub fn client(&self, name: &str) -> Target {
        let mut target = Target::new(([127, 0, 0, 1], 443).into(), name);
        let mut roots = rustls::RootCertStore::empty();
        let root = taberna_worker::testing::pem::extract_certificates(self.folder.read("root.pem").as_bytes())
            .unwrap()
            .remove(0);
        roots.add(root.into()).unwrap();
        let verifier = rustls::client::WebPkiServerVerifier::builder_with_provider(
            roots.into(),
            target.tls.crypto_provider().clone(),
        );
        target.tls.dangerous().set_certificate_verifier(verifier.build().unwrap());
        target
    }

    pub fn await_certificate(&self, name: &str) -> Vec<u8> {
        wait_for("a trusted certificate", || self.client(name).connect(H2).ok()).certificate
    }

    fn start_proxy(&self) {
        let identity = pki::issue(&["ca.test"]);
        let tls = rustls::ServerConfig::builder_with_provider(Arc::new(rustls::crypto::aws_lc_rs::default_provider()))
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_no_client_auth()
            .with_single_cert(vec![identity.der.into()], PrivateKeyDer::Pkcs8(identity.key.serialize_der().into()));
        let tls = Arc::new(tls.unwrap());
        let listener = TcpListener::bind("127.0.0.1:14001").unwrap();
        let requests = Arc::clone(&self.requests);
        let script = Arc::clone(&self.script);
        std::thread::spawn(move || {
            for socket in listener.incoming().flatten() {
                let stream = rustls::StreamOwned::new(rustls::ServerConnection::new(Arc::clone(&tls)).unwrap(), socket);
                let requests = Arc::clone(&requests);
                let script = Arc::clone(&script);
                std::thread::spawn(move || relay(stream, &requests, &script));
            }
        });
    }
}

fn add_record(route: &str, name: &str, address: &str) {
    let record = json!({"host": name, "addresses": [address]}).to_string();
    succeed(external("curl").args([
        "-sSf",
        "--noproxy",
        "*",
        "-d",
        &record,
        &format!("http://127.0.0.1:8055/{route}"),
    ]));
}

fn relay(stream: impl Read + Write, requests: &Requests, script: &Mutex<Script>) -> anyhow::Result<()> {
    let mut client = BufReader::new(stream);
    let mut head = String::new();
    while !head.ends_with("\r\n\r\n") {
        anyhow::ensure!(client.read_line(&mut head)? > 0);
    }
    let length = head.lines().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
    let path = head.split(' ').nth(1).unwrap().to_owned();
    let mut body = vec![0; length.unwrap_or(0)];
    client.read_exact(&mut body)?;
    let conduct = script.lock().unwrap()(&path);
    let mut answer = String::new();
    if let Conduct::Honest | Conduct::Silent = conduct {
        let mut pebble = Target::new(([127, 0, 0, 1], 14_000).into(), "localhost").tls_stream("http/1.1")?;
        pebble.write_all(&[head.replacen("\r\n", "\r\nconnection: close\r\n", 1).as_bytes(), &body].concat())?;
        _ = pebble.read_to_string(&mut answer);
    }
    // pebble cannot find the certificate that an order replaces if its serial begins with a sign byte, as one in 256 does.
    let is_refused_by_chance = answer.contains("badNonce") || answer.contains("could not find an order for the given");
    requests.lock().unwrap().extend((!is_refused_by_chance).then_some((path, body)));
    let client = client.get_mut();
    match conduct {
        Conduct::Silent if !is_refused_by_chance => _ = client.read(&mut [0]),
        Conduct::Honest | Conduct::Silent => client.write_all(answer.as_bytes())?,
        Conduct::Say(text) => client.write_all(text.as_bytes())?,
        Conduct::Endless => {
            client.write_all(b"HTTP/1.1 200 OK\r\n\r\n")?;
            std::io::copy(&mut std::io::repeat(b' ').take(1 << 30), client)?;
        }
    }
    Ok(client.flush()?)
}

pub fn response(status: &str, fields: &str, body: &str) -> Conduct {
    Conduct::Say(format!(
        "HTTP/1.1 {status}\r\nconnection: close\r\ncontent-length: {}\r\n{fields}\r\n{body}",
        body.len()
    ))
}

/// The vhost's row in `status`.
pub fn standing(server: &Server, name: &str) -> Value {
    server.status()["certificates"]
        .as_array()
        .unwrap()
        .iter()
        .find(|row| row["vhost"] == name)
        .cloned()
        .unwrap_or_default()
}

pub fn await_error(server: &Server, name: &str) -> String {
    wait_for("an error in the status", || standing(server, name)["error"].as_str().map(str::to_owned))
}

/// A file of the authority's folder.
pub fn state_file(setup: &Setup, name: &str) -> std::path::PathBuf {
    std::fs::read_dir(setup.path("kept/acme")).unwrap().next().unwrap().unwrap().path().join(name)
}
