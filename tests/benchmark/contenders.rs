//! Configures and starts the contenders, which are the servers under comparison. Each has one worker on one CPU, and
//! all have the same files, certificate, cipher and response headers.

use std::fs::File;
use std::net::SocketAddr;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use nix::sys::signal::Signal;
use taberna_tests::process::Process;
use taberna_tests::tools::{Background, external, other_build};
use taberna_tests::{Setup, Target, noise, wait_until};

use crate::{CLIENT_CPU, SERVER_CPU, bare, pin_to};

/// A file of the site under test.
#[derive(Clone, Copy, PartialEq)]
pub struct SiteFile {
    /// The URL path, which starts with a slash.
    pub path: &'static str,
    pub length: usize,
}

pub const FILE_1K: SiteFile = SiteFile { path: "/1k.txt", length: 1024 };
pub const FILE_100K: SiteFile = SiteFile { path: "/100k.txt", length: 100 * 1024 };
pub const FILE_10M: SiteFile = SiteFile { path: "/10m.txt", length: 10 << 20 };
const DEFAULT_FILES: [SiteFile; 3] = [FILE_1K, FILE_100K, FILE_10M];

/// A server that uses less than this fraction of a CPU has finished its start-up work.
const MAX_IDLE_LOAD: f64 = 0.05;

/// The headers that taberna sends by default and other servers do not. The peers are configured to send them too.
pub const HEADERS: [(&str, &str); 5] = [
    ("vary", "Accept-Encoding"),
    ("x-content-type-options", "nosniff"),
    ("x-frame-options", "DENY"),
    ("content-security-policy", "default-src 'self'"),
    ("referrer-policy", "strict-origin-when-cross-origin"),
];

/// The `_SITE` settings are for a site with precompressed files. They make a peer send those files, as taberna does,
/// and make browsers revalidate every response.
const NGINX_SITE: &str = "gzip_static on; expires -1; types { text/html html; text/css css; text/javascript js; image/png png; application/zip zip; }";
/// These larger buffers save nginx CPU time, but would queue too much on a slow link.
const NGINX_BUFFERS: &str = "output_buffers 2 64k; http3_stream_buffer_size 1m;";
const H2O_SITE: &str = "file.send-compressed: ON\nheader.merge: \"cache-control: no-cache\"\n";
const CADDY_SITE: &str = "header cache-control no-cache\nfile_server {\nprecompressed gzip\n}";

/// A server program together with its configuration.
#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    /// taberna with content digests and the access log turned off.
    Taberna,
    /// The same configuration as [`Self::Taberna`], with the binary that `TABERNA_TUNED_BUILD` names.
    TabernaTuned,
    TabernaDefaults,
    TabernaLogging,
    TabernaManyVhosts,
    TabernaTenant,
    TabernaCubic,
    /// The same configuration as [`Self::Taberna`], with the binary that `TABERNA_OTHER_BUILD` names.
    OtherBuild,
    Nginx,
    NginxLogging,
    H2o,
    Lighttpd,
    Caddy,
    /// The libraries that taberna uses, without taberna. See [`bare`].
    Bare,
}

#[derive(Clone, Copy, Default)]
pub struct Site<'a> {
    /// The document root. If it is `None`, the site consists of [`DEFAULT_FILES`].
    pub root: Option<&'a Path>,
    pub has_rsa_key: bool,
}

/// A running server. Dropping it kills the server's processes.
pub struct Contender {
    pub kind: Kind,
    pub target: Target,
    pub setup: Setup,
    /// The fraction of a CPU that the server uses when it has no requests.
    pub idle_load: f64,
    process: Background,
}

impl SiteFile {
    /// Writes the file, with incompressible content, under the root of `setup`.
    pub fn write_to(self, setup: &Setup) {
        setup.put(&self.path[1..], noise(1, self.length));
    }
}

impl Kind {
    /// Returns the kinds to run. The first of `usual` always runs. If `TABERNA_AGAINST` is set, the others run only if
    /// their name contains one of its comma-separated words. The tuned build and the other build come last, if they are
    /// configured.
    pub fn chosen(usual: &[Self]) -> impl Iterator<Item = Self> {
        let words = std::env::var("TABERNA_AGAINST").unwrap_or_default();
        let is_wanted = move |kind: &&Self| words.split(',').any(|word| kind.name().contains(word));
        let tuned_build = tuned_build().map(|_| Self::TabernaTuned);
        let other_build = other_build().map(|_| Self::OtherBuild);
        usual[..1].iter().chain(usual[1..].iter().filter(is_wanted)).copied().chain(tuned_build).chain(other_build)
    }

    /// Whether this is another web server in the configuration that taberna's goals refer to.
    pub fn is_peer(self) -> bool {
        matches!(self, Self::Nginx | Self::H2o | Self::Lighttpd | Self::Caddy)
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Taberna => "taberna",
            Self::TabernaTuned => "taberna, tuned",
            Self::TabernaDefaults => "taberna, defaults",
            Self::TabernaLogging => "taberna, JSON log",
            Self::TabernaManyVhosts => "taberna, 5000 vhosts",
            Self::TabernaTenant => "taberna, tenant",
            Self::TabernaCubic => "taberna, cubic",
            Self::OtherBuild => "taberna, other build",
            Self::Nginx => "nginx",
            Self::NginxLogging => "nginx, JSON log",
            Self::H2o => "h2o",
            Self::Lighttpd => "lighttpd",
            Self::Caddy => "Caddy",
            Self::Bare => "bare libraries",
        }
    }
}

impl Contender {
    pub fn start(kind: Kind, site: Site) -> Self {
        let port = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
        Self::start_at(kind, ([127, 0, 0, 1], port).into(), site)
    }

    pub fn start_at(kind: Kind, address: SocketAddr, site: Site) -> Self {
        let mut setup = create_setup(address, site);
        let port = address.port();
        let mut command = match kind {
            Kind::Nginx | Kind::NginxLogging => nginx(&setup, address, kind),
            Kind::H2o => h2o(&setup, address),
            Kind::Lighttpd => lighttpd(&setup, address),
            Kind::Caddy => caddy(&setup, address),
            Kind::Bare => {
                let mut command = Command::new(std::env::current_exe().unwrap());
                command.args([bare::FLAG, &port.to_string()]);
                command
            }
            _ => taberna(&mut setup, kind),
        };
        let output = File::create(setup.path("output")).unwrap();
        pin_to(&[SERVER_CPU]);
        let process = Background(
            command
                .current_dir(setup.path(""))
                .stdout(output.try_clone().unwrap())
                .stderr(output)
                .process_group(0)
                .spawn()
                .unwrap(),
        );
        pin_to(&[CLIENT_CPU]);

        let mut contender =
            Self { kind, target: Target { address, ..crate::generator::target(port) }, setup, idle_load: 0.0, process };
        wait_until(kind.name(), || {
            assert!(contender.process.0.try_wait().unwrap().is_none(), "{}", contender.setup.read("output"));
            contender.target.home_page(taberna_tests::H2).is_ok()
        });
        contender
    }

    pub fn processes(&self) -> Vec<Process> {
        Process(self.process.0.id() as i32).with_descendants()
    }

    pub fn cpu_time(&self) -> Duration {
        self.processes().into_iter().map(Process::cpu_time).sum()
    }

    /// Sets each contender's `idle_load` to its CPU use during `period`. It first waits for the end of start-up work,
    /// such as taberna's inspection of the site.
    pub fn measure_idle_loads(all: &mut [Self], period: Duration) {
        let mut measure = |period| {
            let before: Vec<Duration> = all.iter().map(Self::cpu_time).collect();
            std::thread::sleep(period);
            for (contender, before) in all.iter_mut().zip(before) {
                contender.idle_load = (contender.cpu_time() - before).div_duration_f64(period);
            }
            all.iter().all(|contender| contender.idle_load < MAX_IDLE_LOAD)
        };
        wait_until("quiet", || measure(Duration::from_millis(500)));
        measure(period);
    }

    pub fn pss_kib(&self) -> u64 {
        self.processes().into_iter().map(Process::pss_kib).sum()
    }
}

impl Drop for Contender {
    fn drop(&mut self) {
        // This fails only if all the server's processes have already exited.
        _ = nix::sys::signal::killpg(nix::unistd::Pid::from_raw(self.process.0.id() as i32), Signal::SIGKILL);
    }
}

fn tuned_build() -> Option<PathBuf> {
    std::env::var_os("TABERNA_TUNED_BUILD").filter(|path| !path.is_empty()).map(PathBuf::from)
}

fn create_setup(address: SocketAddr, site: Site) -> Setup {
    let setup =
        Setup::new().with("listen", format!("['{address}']")).with("process.workers", 1).with("max_connections", -1);
    for file in DEFAULT_FILES {
        file.write_to(&setup);
    }
    if site.has_rsa_key {
        let key = rcgen::KeyPair::generate_for(&rcgen::PKCS_RSA_SHA256).unwrap();
        setup.install("site", &taberna_tests::pki::certify(key, &["localhost", "127.0.0.1"], 2099));
    }
    if let Some(root) = site.root {
        std::fs::remove_dir_all(setup.path("www")).unwrap();
        setup.link("www", root);
    }
    setup
}

fn has_precompressed_files(setup: &Setup) -> bool {
    setup.path("www/index.html.gz").exists()
}

fn taberna(setup: &mut Setup, kind: Kind) -> Command {
    if !matches!(kind, Kind::TabernaDefaults | Kind::TabernaLogging) {
        setup.set("access_log", "'off'");
    }
    if kind != Kind::TabernaDefaults {
        setup.set("files.content_digest", "'off'");
    }
    if kind == Kind::TabernaCubic {
        setup.set("tls.congestion_control", "'cubic'");
    }
    if has_precompressed_files(setup) {
        setup.vhost = Some("[[vhost.headers]]\npath = '/**'\nset = { Cache-Control = 'no-cache' }".into());
    }
    if kind == Kind::TabernaManyVhosts {
        for number in 1..5000 {
            setup.add_site(&format!("{number}.test"), "");
        }
    }
    if kind == Kind::TabernaTenant {
        setup.vhost = Some("tenant = 'a'\n[[tenant]]\nname = 'a'\nuser = 61200\nmax_connections = -1".into());
    }
    match kind {
        Kind::TabernaTuned => setup.program = tuned_build().unwrap(),
        Kind::OtherBuild => setup.program = other_build().unwrap(),
        _ => {}
    }
    setup.taberna(&[])
}

fn nginx(setup: &Setup, address: SocketAddr, kind: Kind) -> Command {
    let port = address.port();
    let site = if has_precompressed_files(setup) { NGINX_SITE } else { NGINX_BUFFERS };
    let folder = setup.path("").display().to_string();
    let headers: String =
        HEADERS.iter().map(|(name, value)| format!("add_header {name} \"{value}\" always;\n")).collect();
    let temporary: String = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|kind| format!("{kind}_temp_path {folder}/tmp;\n"))
        .concat();
    let log = if kind == Kind::NginxLogging { "access.log json buffer=64k flush=500ms" } else { "off" };
    let configuration = format!(
        r#"daemon off; user root; worker_processes 1; worker_rlimit_nofile 16384; pid nginx.pid;
        events {{ worker_connections 4096; }}
        http {{
            {temporary}
            log_format json escape=json '{{"time":"$time_iso8601","level":"INFO","msg":"request","remote":"$remote_addr:$remote_port",'
                '"proto":"$server_protocol","method":"$request_method","uri":"$request_uri","status":$status,'
                '"bytes":$body_bytes_sent,"duration":$request_time,"ua":"$http_user_agent","host":"$host"}}';
            access_log {log};
            default_type "text/plain; charset=utf-8"; server_tokens off; keepalive_requests 1000000000; keepalive_timeout 120s;
            open_file_cache max=8000;
            server {{
                listen {address} ssl; listen {address} quic reuseport; http2 on; quic_gso on;
                ssl_protocols TLSv1.3; ssl_certificate {folder}/site.crt; ssl_certificate_key {folder}/site.key;
                root {folder}/www; {site}
                {headers} add_header alt-svc $alt_svc always;
            }}
            map $http3 $alt_svc {{ "" 'h3=":{port}"; ma=86400'; default ""; }}
        }}"#
    );
    let mut command = external("nginx");
    command.args(["-e", "stderr", "-p", &folder, "-c"]).arg(setup.write("nginx.conf", configuration));
    command
}

fn h2o(setup: &Setup, address: SocketAddr) -> Command {
    let host = address.ip();
    let port = address.port();
    let site = if has_precompressed_files(setup) { H2O_SITE } else { "" };
    let alt_svc = format!("h3=\":{port}\"; ma=86400");
    let headers: String = HEADERS
        .iter()
        .chain([&("alt-svc", &*alt_svc)])
        .map(|(name, value)| format!("header.set: {:?}\n", format!("{name}: {value}")))
        .collect();
    let configuration = format!(
        "user: root\nnum-threads: 1\nmax-connections: 16384\nsend-server-name: OFF\nhttp2-idle-timeout: 120\nhttp1-request-timeout: 120\n\
         file.mime.addtypes: {{ \"text/plain; charset=utf-8\": .txt }}\n{headers}{site}\
         listen: {{ host: {host}, port: {port}, ssl: {{ certificate-file: site.crt, key-file: site.key, ocsp-update-interval: 0 }} }}\n\
         hosts: {{ default: {{ paths: {{ /: {{ file.dir: www }} }} }} }}\n"
    );
    let mut command = external("h2o");
    command.arg("-c").arg(setup.write("h2o.conf", configuration));
    command
}

fn lighttpd(setup: &Setup, address: SocketAddr) -> Command {
    let host = address.ip();
    let port = address.port();
    let folder = setup.path("").display().to_string();
    let alt_svc = format!("h3=\":{port}\"; ma=86400");
    let headers: String = HEADERS
        .iter()
        .chain([&("alt-svc", &*alt_svc)])
        .map(|(name, value)| format!("{name:?} => {value:?}, "))
        .collect();
    let configuration = format!(
        r#"server.modules = ("mod_openssl", "mod_setenv")
        server.bind = "{host}"
        server.port = {port}
        server.document-root = "{folder}/www"
        server.tag = ""
        server.max-fds = 16384
        server.max-connections = 1600
        server.max-keep-alive-requests = 65535
        server.max-keep-alive-idle = 120
        index-file.names = ("index.html")
        mimetype.assign = ("" => "text/plain; charset=utf-8")
        setenv.add-response-header = ({headers})
        ssl.engine = "enable"
        ssl.read-ahead = "enable"
        ssl.pemfile = "{folder}/site.crt"
        ssl.privkey = "{folder}/site.key"
        "#
    );
    let modules = PathBuf::from(std::env::var_os("TABERNA_TOOLS").unwrap()).join("forky/usr/lib/lighttpd");
    let mut command = external("lighttpd");
    command.arg("-D").arg("-m").arg(modules).arg("-f").arg(setup.write("lighttpd.conf", configuration));
    command
}

fn caddy(setup: &Setup, address: SocketAddr) -> Command {
    let host = address.ip();
    let port = address.port();
    let site = if has_precompressed_files(setup) { CADDY_SITE } else { "file_server" };
    // Caddy's file server adds Vary by itself.
    let added = HEADERS.iter().filter(|(name, _)| *name != "vary");
    let headers: String = added.map(|(name, value)| format!("header {name} \"{value}\"\n")).collect();
    let configuration = format!(
        "{{\nadmin off\nauto_https off\n}}\nhttps://:{port} {{\nbind {host}\ntls site.crt site.key {{\nprotocols tls1.3\n}}\nroot * www\n{headers}{site}\n}}\n"
    );
    let mut command = external("caddy");
    command
        .args(["run", "--config"])
        .arg(setup.write("Caddyfile", configuration))
        .env("HOME", setup.path(""))
        .env("GOMAXPROCS", "1");
    command
}
