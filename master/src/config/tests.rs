//! Tests that read whole configurations.

use std::time::Duration;

use proptest::prelude::*;

use super::*;

/// The smallest valid `[[vhost]]` block. It has six lines, and ends inside `[vhost.tls]`.
const VHOST: &str =
    "[[vhost]]\nserver_names = [\"a.example\"]\ndocument_root = \"www\"\n[vhost.tls]\ncert = \"c\"\nkey = \"k\"\n";

/// Returns the faults that `text` has.
fn faults_in(text: &str) -> Vec<String> {
    let mut faults = Faults::default();
    parse(text, Path::new("/base"), &mut faults);
    faults.iter().map(str::to_owned).collect()
}

/// Parses `server_section` followed by [`VHOST`], and asserts that there is no fault.
fn valid_config(server_section: &str) -> Config {
    let mut faults = Faults::default();
    let config = parse(&format!("{server_section}\n{VHOST}"), Path::new("/base"), &mut faults);
    assert_eq!(faults, Faults::default());
    config.unwrap()
}

#[test]
fn zero_and_empty_values_mean_the_defaults() {
    let spelled_out = "[server]\nread_timeout = 0\nidle_timeout = \"0\"\nmax_connections = 0\nmax_header_bytes = 0\naccess_log = \"\"\n\
                       mime_types = \"\"\nalt_svc_port = 0\n[server.process]\nworkers = 0\nuser = \"\"\npid_file = \"\"";
    let config = valid_config(spelled_out);
    assert_eq!(config, valid_config(""));
    assert_eq!(config.server.limits.max_connections, Some(512));
    assert_eq!(config.server.timeouts.idle, Duration::from_secs(120));
    assert_eq!(config.vhost_configs[0].vhost.root.as_deref().unwrap(), Path::new("/base/www"));
}

#[test]
fn a_socket_mode_is_octal_however_it_is_written() {
    for mode in ["0640", "0o640", "\"0640\"", "\"640\"", "416", "0640 # mode = 0600"] {
        let config = valid_config(&format!(
            "# mode = 0777\n[server.unix]\nenabled = true\npath = \"mode = 0111\"\nmode = {mode}"
        ));
        let unix = config.listen.unix.unwrap();
        assert_eq!(unix.mode, 0o640, "{mode}");
        assert_eq!(unix.path.to_str().unwrap(), "/base/mode = 0111", "{mode}");
    }
}

#[test]
fn the_ipv6_wildcard_takes_ipv4_unless_that_is_listed() {
    let https_addresses = |list: &str| {
        let config = valid_config(&format!("[server]\nlisten = {list}"));
        config.listen.https.iter().map(ToString::to_string).collect::<Vec<_>>()
    };
    assert_eq!(https_addresses(r#"["[::]:443"]"#), ["[::]:443", "0.0.0.0:443"]);
    assert_eq!(https_addresses(r#"["0.0.0.0:443", "[::]:443"]"#), ["0.0.0.0:443", "[::]:443"]);
    assert_eq!(https_addresses(r#"["*:443"]"#), https_addresses(r#"["443"]"#));
    assert_eq!(https_addresses(r#"[":443"]"#)[0], "0.0.0.0:443");
}

#[test]
fn names_become_punycode_and_security_headers_are_overridden_key_by_key() {
    let vhost = VHOST.replace("a.example", "*.Bücher.example.");
    let text = format!("[server.security]\nhsts = \"\"\n{vhost}[vhost.security]\nframe_options = \"SAMEORIGIN\"");
    let config = parse(&text, Path::new("/base"), &mut Faults::default());
    let vhost = &config.unwrap().vhost_configs[0].vhost;
    assert_eq!(vhost.names[0].as_str(), "*.xn--bcher-kva.example");
    let values: Vec<&str> = vhost.security_headers.iter().map(|(_, value)| value.as_str()).collect();
    assert_eq!(values, ["nosniff", "SAMEORIGIN", "default-src 'self'", "strict-origin-when-cross-origin"]);
}

#[test]
fn a_fault_gives_the_line_the_key_and_the_remedy() {
    for (text, expected) in [
        ("[server]\nlisen = []", "taberna.toml:2: server.lisen: unknown key; did you mean listen?"),
        (
            "[server]\nworkers = 2",
            "taberna.toml:2: server.workers: unknown key; it belongs in [server.process] or [[tenant]]",
        ),
        ("[server.unix]\nmode = 660", "taberna.toml:2: server.unix.mode: 660 is a decimal number; write 0o660"),
        ("[server]\nidle_timeout = 30", "server.idle_timeout: 30 has no unit; write \"30s\" for seconds"),
        ("[server]\nlisten = \"443\"", "must be a list; write listen = [\"443\"]"),
        (
            "[server]\nlisten = [\n\"1.2.3.4:1\",\n\"1.2.3.4:99999\"]",
            "taberna.toml:4: server.listen: \"1.2.3.4:99999\" is not an address",
        ),
        ("[server]\nlisten = [\"0.0.0.0:1\", \"127.0.0.1:1\"]", "127.0.0.1:1 overlaps 0.0.0.0:1"),
        ("[server]\nproxy_protocol = true", "trusted_proxies, which is empty"),
        ("[server.security]\nhsts = \"a\\r\\nb: c\"", "cannot hold a line break"),
        ("[server.process]\nsandbox = \"on\"", "must be one of \"auto\", \"required\", \"off\""),
        ("[server.unix]\nenabled = true", "server.unix.path: missing"),
        ("[server]\nlisten = [", "not valid TOML"),
        ("[server]\nlisten =\u{a0}[]", "column 9 is a non-breaking space (U+00A0); type an ordinary space"),
        ("\u{a0}\u{a0}[server]", "column 1 is a non-breaking space"),
        ("[server]\nerror_log = “off”", "column 13 is a typographic quote"),
        ("[server.process]\nsandbox = \"off\u{200b}\"", "(column 15 is an invisible character (U+200B); delete it)"),
        ("[server.plain]\nenabled = true\nlisten = []", "server.plain.listen: is empty"),
        (VHOST, "taberna.toml:9: vhost.server_names: a.example is already used at taberna.toml:2"),
    ] {
        let faults = faults_in(&format!("{text}\n{VHOST}"));
        assert!(faults[0].contains(expected), "{faults:?}");
    }
    for (text_after_vhost, expected) in [
        ("[[vhost.headers]]\npath = \"*.js\"\nset = {}", "write \"/*.js\" or \"**/*.js\""),
        (
            "[[vhost.headers]]\npath = \"/a\"\nset = { Content-Length = \"1\" }",
            "vhost.headers.set.Content-Length: frames",
        ),
        ("[[vhost.headers]]\npath = \"/a\"\nset = { Content-Encoding = \"deflate\" }", "must be \"gzip\", \"br\" or"),
        (
            "[vhost.redirects]\n\"/a\" = { to = \"/b\", status = 200 }",
            "taberna.toml:8: vhost.redirects./a: has the status 200",
        ),
        ("[vhost.redirects]\n\"/a\" = { to = \"/b\", code = 302 }", "has the unknown key \"code\""),
        ("[[vhost]]\nserver_names = [\"b\"]\nredirect_to = \"b.example\"", "write \"https://example.com\""),
        ("[[vhost]]\nserver_names = [\"b\"]\nredirect_to = \"https://c\"\ndocument_root = \"w\"", "in place of"),
        (
            "[[vhost]]\nserver_names = [\"*\"]\ndocument_root = \"w\"\ntenant = \"t\"\ntls = { cert = \"c\", key = \"k\" }",
            "a tenant cannot have",
        ),
        ("dir_listing = true", "vhost.tls.dir_listing: unknown key; it belongs in [[vhost]]"),
        ("[[tenant]]\nname = \"a\"\nuser = 7\nmemory_limit = 5", "write \"16MiB\" or more"),
    ] {
        let faults = faults_in(&format!("{VHOST}{text_after_vhost}"));
        assert!(faults[0].contains(expected), "{faults:?}");
    }
}

#[test]
fn a_non_breaking_space_inside_quotes_gets_a_warning() {
    let warnings = valid_config("# a\u{a0}b\n[server.security]\nhsts = \"max-age=1;\u{a0}preload\"").warnings;
    assert!(
        matches!(&warnings[..], [only] if only.starts_with("taberna.toml:3: server.security.hsts: column 19 is a non-b"))
    );
}

#[test]
fn every_fault_is_reported() {
    let faults =
        faults_in("[server]\nbogus = 1\nread_timeout = \"x\"\n[[vhost]]\ntenant = \"x\"\nserver_names = [\"a b\"]");
    assert_eq!(faults.len(), 6, "{faults:#?}");
}

#[test]
fn included_files_add_blocks_in_the_order_of_their_names() {
    // The brackets in the name must not be taken for a glob pattern.
    let directory = tempfile::Builder::new().prefix("a[1]").tempdir().unwrap();
    let write = |name: &str, text: &str| std::fs::write(directory.path().join(name), text).unwrap();
    write("main.toml", "include = [\"*.toml\", \"none/*.toml\", \"b.toml\"]");
    write("b.toml", &VHOST.replace("a.example", "b.example"));
    write("a.toml", VHOST);
    write(".#a.toml", "not toml");
    let mut faults = Faults::default();
    let config = load(&directory.path().join("main.toml"), Path::new("/"), &mut faults).unwrap();
    assert_eq!(faults, Faults::default());
    let first_names: Vec<&str> =
        config.vhost_configs.iter().map(|vhost_config| vhost_config.vhost.names[0].as_str()).collect();
    assert_eq!(first_names, ["a.example", "b.example"]);

    write("c.toml", VHOST);
    load(&directory.path().join("main.toml"), Path::new("/"), &mut faults);
    assert!(faults.to_string().contains("c.toml:2: ") && faults.to_string().contains("/a.toml:2;"), "{faults}");
}

proptest! {
    #![proptest_config(crate::seeded_config())]

    #[test]
    fn a_misspelled_key_never_passes(key in prop::sample::select(known_keys()), position: prop::sample::Index) {
        let (table, name) = key.rsplit_once('.').unwrap_or(("", &key));
        let mut misspelled = name.to_owned();
        misspelled.insert(position.index(name.len()), 'q');
        let text = match table {
            "" => format!("{misspelled} = 1"),
            "vhost" | "tenant" => format!("[[{table}]]\n{misspelled} = 1"),
            "vhost.headers" => format!("[[vhost]]\n[[{table}]]\n{misspelled} = 1"),
            _ => format!("[[vhost]]\n[{table}]\n{misspelled} = 1"),
        };
        let faults = faults_in(&text);
        let expected = format!("{misspelled}: unknown key; did you mean {name}?");
        prop_assert!(faults.iter().any(|fault| fault.ends_with(&expected)), "{:?}", faults);
    }
}
