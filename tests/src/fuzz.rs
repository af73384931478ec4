//! Fuzz targets for every parser that is taberna's own code. A target checks that its parsers do not panic, and that
//! their results have the properties that callers rely on.

use std::path::Path;
use std::sync::LazyLock;

use compcol::hpack::HeaderField;
use compcol::qpack::QpackEncoder;
use http::{HeaderMap, HeaderName, HeaderValue};
use taberna_ipc::channel::decode;
use taberna_ipc::keeper;
use taberna_ipc::message::{RouterToWorker, ToMaster};
use taberna_ipc::settings::Proxies;
use taberna_worker::testing::initial::{HelloReassembler, LongHeader};
use taberna_worker::testing::path::SafePath;
use taberna_worker::testing::sidecars::{self, Coding};
use taberna_worker::testing::{
    ControlStreamParser, DecodedFields, FrameScanner, Parsed, RequestScanner, certificate_tasks, client_address, hello,
    host, negotiation, page_scan, passwords, pem, preconditions, proxy_protocol, qpack, range, signing,
};

use crate::client::{browser, first_flights, raw_h2, raw_h3};
use crate::{Target, guards, pki};

pub struct FuzzTarget {
    pub name: &'static str,
    /// Runs the parsers on one input, and panics if they misbehave.
    pub check: fn(&[u8]),
    /// Returns the inputs that the fuzzer starts from.
    pub seeds: fn() -> Vec<Vec<u8>>,
}

pub const TARGETS: [FuzzTarget; 9] = [
    FuzzTarget { name: "request", check: request, seeds: request_seeds },
    FuzzTarget { name: "framing", check: framing, seeds: framing_seeds },
    FuzzTarget { name: "http3", check: http3, seeds: http3_seeds },
    FuzzTarget { name: "guards", check: guards::check, seeds: guards::seeds },
    FuzzTarget { name: "router", check: router, seeds: router_seeds },
    FuzzTarget { name: "ipc", check: ipc, seeds: ipc_seeds },
    FuzzTarget { name: "sidecars", check: sidecar, seeds: sidecar_seeds },
    FuzzTarget { name: "pages", check: page, seeds: page_seeds },
    FuzzTarget { name: "config", check: config, seeds: config_seeds },
];

/// The TLS signature scheme `ecdsa_secp256r1_sha256` (RFC 8446 §4.2.3).
const ECDSA_P256_SHA256: u16 = 0x0403;
const TLS_RECORD_HEADER_LENGTH: usize = 5;
/// The smallest datagram that may carry a client's Initial packet (RFC 9000 §14.1). A stateless reply must be smaller.
const MIN_INITIAL_DATAGRAM: usize = 1200;
/// The type of QUIC's CRYPTO frame (RFC 9000 §19.6).
const CRYPTO_FRAME: u8 = 6;

/// The names of the header fields that [`request`] chooses from, separated by spaces.
const FIELDS: &str = "accept accept-encoding te want-repr-digest if-match if-none-match if-range if-modified-since \
                      if-unmodified-since forwarded x-forwarded-for sec-fetch-site sec-fetch-mode origin authorization";

/// Fuzzes the parsers of paths, hosts, ranges, preconditions, content negotiation and forwarding headers.
fn request(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    if let Ok(path) = SafePath::parse(&text) {
        let bytes = path.as_bytes();
        assert!(
            bytes.starts_with(b"/")
                && !bytes.contains(&0)
                && !bytes.split(|&byte| byte == b'/').any(|segment| segment == b"..")
        );
        assert_eq!(SafePath::parse(&path.encoded().to_string()).unwrap().as_bytes(), bytes);
    }
    assert!(!host::normalize(&text).is_ok_and(|host| host.contains(['/', '@', ' '])));
    for length in [0, 1000, u64::MAX] {
        if let range::RangeSelection::Parts(parts) = range::select(input, length) {
            assert!(
                (1..=64).contains(&parts.len()) && parts.iter().all(|part| part.start < part.end && part.end <= length)
            );
            assert!(parts.iter().map(|part| u128::from(part.end - part.start)).sum::<u128>() <= length.into());
        }
    }

    // The first byte chooses the field, and each line is one of its values.
    let Some((&choice, lines)) = input.split_first() else { return };
    let name = HeaderName::from_static(FIELDS.split(' ').cycle().nth(choice.into()).unwrap());
    let values = lines.split(|&byte| byte == b'\n').take(8).filter_map(|line| HeaderValue::from_bytes(line).ok());
    let headers: HeaderMap = values.map(|value| (name.clone(), value)).collect();
    let chosen = negotiation::AcceptEncoding::from_headers(&headers).choose([Coding::Gzip].into_iter());
    assert!(matches!(chosen, None | Some(Coding::Gzip | Coding::Identity)));
    // Where a result is dropped below, the only check is that the parser does not panic.
    _ = [negotiation::prefers_json, negotiation::accepts_trailers, negotiation::wants_repr_digest]
        .map(|parse| parse(&headers));
    passwords::parse_credentials(&headers);
    negotiation::may_use_dictionary(&headers, None);
    let validators = preconditions::Validators { etag: b"\"a\"", modified: Some(1_000_000_000) };
    _ = preconditions::evaluate(&headers, &validators);
    _ = preconditions::range_applies(&headers, &validators);
    let proxies = Proxies { trusted: vec!["10.0.0.0/8".parse().unwrap()], ..Proxies::default() };
    assert!(client_address::ClientAddress::new(None, &headers, &proxies).possible_addresses().count() > 0);
}

fn request_seeds() -> Vec<Vec<u8>> {
    // The first byte of each of these is an index into `FIELDS`.
    let fields = [
        "\x01br;q=0.5, *",
        "\x03sha-256=1",
        "\x05W/\"a\", \"b\"",
        "\x07Sun, 09 Sep 2001 01:46:40 GMT",
        "\x09for=\"[::1]:8\";by=x",
        "\x0a1.1.1.1, 10.0.0.1",
    ];
    ["/a/../%41b/", "[::1]:443", "bytes=0-1,-5,7-"].into_iter().chain(fields).map(Into::into).collect()
}

/// Fuzzes the PROXY protocol parser and the scanners of HTTP/1.1 and HTTP/2 streams. A scanner's result must not depend
/// on how its input is split.
fn framing(input: &[u8]) {
    if let Parsed::Complete(header) = proxy_protocol::parse(input) {
        assert_eq!(proxy_protocol::parse(&input[..header.length - 1]), Parsed::Incomplete);
    }
    let scan_in_chunks = |chunk_size: usize| {
        let mut requests = RequestScanner::default();
        let mut frames = FrameScanner::default();
        for bytes in input.chunks(chunk_size) {
            requests.feed(bytes);
            frames.feed(bytes, |_, _| ());
        }
        (
            requests.first_ambiguous_request,
            requests.is_in_head(),
            frames.is_in_header_block(),
            frames.priority_signals.take_protocol_error(0),
        )
    };
    assert_eq!(scan_in_chunks(3), scan_in_chunks(usize::MAX));
}

fn framing_seeds() -> Vec<Vec<u8>> {
    vec![
        b"PROXY TCP6 ::1 ::2 1 2\r\n\nContent-Length:".into(),
        [&b"\r\n\r\n\0\r\nQUIT\n\x21\x11\0\x0c"[..], &[1; 12]].concat(),
        [raw_h2::PREFACE, &raw_h2::frame(raw_h2::HEADERS, 0, 1, b"ab")].concat(),
    ]
}

/// Fuzzes the parsers of a client's control stream and QPACK streams, and of a field section that follows them. The
/// results must not depend on how the input is split.
fn http3(input: &[u8]) {
    // The first byte says how long the section at the end is.
    let Some((&section_length, input)) = input.split_first() else { return };
    let (stream, section) = input.split_at(input.len().saturating_sub(section_length.into()));
    let read_in_chunks = |chunk_size: usize| {
        let mut frames = ControlStreamParser::default();
        let updates: Result<Vec<_>, _> = stream.chunks(chunk_size).map(|bytes| frames.feed(bytes, 1000)).collect();
        let updates = updates.map(|chunks| chunks.into_iter().flatten().collect::<Vec<_>>());
        let mut decoder_stream = qpack::DecoderStreamValidator::default();
        let as_decoder_stream = stream.chunks(chunk_size).try_for_each(|bytes| decoder_stream.feed(bytes));
        let mut table = qpack::DynamicTable::default();
        let as_encoder_stream = stream.chunks(chunk_size).try_for_each(|bytes| table.feed(bytes));
        let fields = qpack::SectionReader::new(section, &table)
            .ok()
            .and_then(|lines| DecodedFields::decode(lines, &table, 9999).ok());
        let head = fields.and_then(DecodedFields::into_head).map(|head| (head.method, head.uri, head.headers));
        assert!(head.as_ref().is_none_or(|(_, uri, _)| uri.authority().is_some()));
        (updates, as_decoder_stream, as_encoder_stream, table.insert_count(), head)
    };
    assert_eq!(read_in_chunks(3), read_in_chunks(usize::MAX));
}

fn http3_seeds() -> Vec<Vec<u8>> {
    let fields = raw_h2::request_fields("/a").into_iter().chain(browser::HEADERS);
    let fields: Vec<_> = fields.map(|(name, value)| HeaderField::new(name.as_bytes(), value.as_bytes())).collect();
    let encoded = QpackEncoder::with_dynamic_table(qpack::MAX_TABLE_CAPACITY).encode(&fields);
    let literals = &raw_h3::headers(&raw_h2::request_fields("/"))[2..];
    const GOAWAY: u64 = 7;
    const MAX_PUSH_ID: u64 = 0xd;
    const UNKNOWN_TYPE: u64 = 0x41;
    const PRIORITY_UPDATE: u64 = 0xf0700;
    let frames: [(u64, &[u8]); 5] = [
        (raw_h3::SETTINGS, &[1, 0]),
        (MAX_PUSH_ID, &[0x40, 1]),
        (UNKNOWN_TYPE, b"ab"),
        (PRIORITY_UPDATE, b"\0u=1, i"),
        (GOAWAY, &[0]),
    ];
    vec![
        [vec![encoded.field_section.len() as u8], encoded.encoder_stream, encoded.field_section].concat(),
        [&[literals.len() as u8], literals].concat(),
        [vec![0], frames.map(|(kind, payload)| raw_h3::frame(kind, payload)).concat()].concat(),
    ]
}

/// Fuzzes the router's parsers: of ClientHellos in TLS records, of QUIC Initial packets, and of their frames.
fn router(input: &[u8]) {
    if let Parsed::Complete((name, length)) = hello::parse_records(input) {
        assert_eq!(hello::parse_records(&input[..length]), Parsed::Complete((name, length)));
    }
    hello::parse_message(input);
    let mut assembly = HelloReassembler::default();
    if let Some(header) = LongHeader::parse(input) {
        assert!(header.version_negotiation_reply().len() < MIN_INITIAL_DATAGRAM);
        if header.is_initial() {
            header.decrypt_initial_packets(|frames| assembly.add_frames(frames));
            assert!(header.unrecognized_name_reply().unwrap().len() < MIN_INITIAL_DATAGRAM);
        }
    }
    // A fuzzer cannot produce a valid authentication tag, so the input is also parsed as decrypted frames.
    assembly.add_frames(input);
    assembly.server_name();
    assert!(assembly.memory_size() <= 4 * hello::MAX_HELLO_SIZE);
}

fn router_seeds() -> Vec<Vec<u8>> {
    let target = Target::new(([127, 0, 0, 1], 1).into(), "a.test");
    let mut record = Vec::new();
    target.tls_client("h2").write_tls(&mut record).unwrap();
    // After its type, a CRYPTO frame has an offset, a length and the data. At offset 0, these are the same bytes as an
    // HTTP/3 frame of type 0.
    let crypto_frame = [&[CRYPTO_FRAME], &raw_h3::frame(0, &record[TLS_RECORD_HEADER_LENGTH..])[..]].concat();
    [vec![record[TLS_RECORD_HEADER_LENGTH..].to_vec(), record, crypto_frame], first_flights(&target, 1).concat()]
        .concat()
}

/// Fuzzes the decoders of messages from a child to the master, from the router to a worker, and between a worker and
/// its keeper.
fn ipc(input: &[u8]) {
    if let Ok(message) = decode::<ToMaster>(input, Vec::new()) {
        assert!(decode::<ToMaster>(&[input, &[0]].concat(), Vec::new()).is_err(), "{message:?}");
    }
    // These results are dropped, because the only check is that the decoder does not panic.
    _ = keeper::decode::<keeper::SignAnswer>(input);
    _ = keeper::decode::<Vec<Result<keeper::ValidatedCertificate, String>>>(input);
    _ = keeper::decode::<taberna_ipc::acme::AcmeOutcome>(input);
    if let Some(request) = keeper::decode::<keeper::SignRequest>(input) {
        static KEY: LazyLock<Vec<u8>> = LazyLock::new(|| pki::issue(&["a"]).key.serialize_der());
        let keys = signing::KeyStore::default();
        keys.replace(vec![keeper::PrivateKey { leaf_hash: request.leaf_hash, der: KEY.clone().into() }]);
        let is_signed = keys
            .answer_request(input)
            .is_some_and(|answer| matches!(keeper::decode(&answer), Some(keeper::SignAnswer::Signed { .. })));
        assert_eq!(is_signed, request.scheme == ECDSA_P256_SHA256 && [32, 48].contains(&request.transcript_hash.len()));
    }
    assert!(
        !matches!(decode::<RouterToWorker>(input, Vec::new()), Ok(RouterToWorker::Stream { .. })),
        "a descriptor came from nowhere"
    );
}

fn ipc_seeds() -> Vec<Vec<u8>> {
    vec![
        // These are postcard encodings, in which the first byte selects the message's variant.
        vec![4, 2, 1, 1, b'k', 1, b'v'],
        vec![6, 1, 0, 1],
        vec![1, 0, 0, 127, 0, 0, 1, 9, 0, 1, 7],
        keeper::encode(&keeper::SignRequest {
            request_id: 1,
            leaf_hash: [2; 16],
            scheme: ECDSA_P256_SHA256,
            transcript_hash: &[3; 32],
        }),
    ]
}

/// Fuzzes the text decoder, and the parsers of text sidecars and of the headers of compressed sidecars.
fn sidecar(input: &[u8]) {
    assert!(!taberna_ipc::text::decode(input).is_ok_and(|text| text.contains(['\r', '\0'])));
    let links = sidecars::parse_hints_file(input).map(|hints| hints.links).unwrap_or_default();
    assert!(links.into_iter().chain(sidecars::parse_use_as_dictionary(input)).all(|value| value.to_str().is_ok()));
    let hash = sidecars::parse_dh_file(input).ok();
    // The results are dropped, because the only check is that the parser does not panic.
    Coding::COMPRESSED.into_iter().for_each(|coding| drop(sidecars::check_compressed(coding, input, hash)));
}

fn sidecar_seeds() -> Vec<Vec<u8>> {
    let frame = zstd::bulk::compress(b"text", 1).unwrap();
    vec![
        b"\xff\xfe<\0/\0>\0".into(),
        b"# a\r\n</a>; rel=preload".into(),
        crate::hash_field(b"").into(),
        [sidecars::DCZ_MAGIC, &[7; 32], &frame].concat(),
        frame,
    ]
}

/// Fuzzes the scanners with which a site inspection reads pages, stylesheets and scripts.
fn page(input: &[u8]) {
    let found =
        [page_scan::scan_page(input).findings, page_scan::scan_stylesheet(input), page_scan::scan_script(input)];
    assert!(found.iter().flatten().all(|sighting| !sighting.requirement.source.contains([' ', ';', '"', '\n'])));
}

fn page_seeds() -> Vec<Vec<u8>> {
    vec![b"<p style='a:url(//b/c)'><script>fetch('https://d')</script>".into()]
}

/// Fuzzes the parsers of the configuration, `mime.types`, certificates and password files.
fn config(input: &[u8]) {
    let users = taberna_master::passwords::parse(input).unwrap_or_default();
    assert!(users.values().all(|hash| hash.starts_with("$2")));
    // Where a result is dropped below, the only check is that the parser does not panic.
    _ = pem::extract_certificates(input);
    _ = pem::extract_private_key(input);
    let file = || keeper::NamedFile { description: String::new(), contents: input.to_vec().into() };
    _ = certificate_tasks::validate(&keeper::CertificateFiles { certificates: vec![file()], key: file() }, &[]);
    let Ok(text) = taberna_ipc::text::decode(input) else { return };
    let types = taberna_master::config::parse_media_types(&text).unwrap_or_default();
    assert!(types.values().all(|media_type| HeaderValue::from_str(media_type).is_ok()));
    // Input with these keys is skipped, because they make the parser open files and resolve names. Input with an escape
    // sequence is skipped too, because an escape can spell any key.
    if !["listen", "include", "mime_types", "\\u", "\\U", "\\x"].iter().any(|word| text.contains(word)) {
        let mut faults = taberna_master::faults::Faults::default();
        let config = taberna_master::config::parse(&text, Path::new("/"), &mut faults);
        assert!(!faults.is_empty() || config.is_some_and(|config| !config.vhost_configs.is_empty()));
    }
}

fn config_seeds() -> Vec<Vec<u8>> {
    let site = "[[vhost]]\nserver_names=['*.é.a']\ndocument_root='w'\ntls={cert='c',key='k'}\nallow=['::ffff:1.2.3.4/120']\nerror_pages={404='/a'}\nredirects={'/a*'='https://b/*','/c'={to='/d?e#f',status=302}}\n";
    let rule = "[[vhost.headers]]\npath='/**/{a,b}'\nset={A='b'}\n[[tenant]]\nname='a'\nuser=1\nmemory_limit='1.5GiB'";
    let pair = pki::issue(&["a"]);
    let texts = [
        format!("[server]\nidle_timeout='1m3.5s'\nunix.mode=0660\n{site}{rule}"),
        "types {\n a/b c d;\n}".into(),
        pki::ca_pem(),
        pair.chain.clone() + &pair.key.serialize_pem(),
        format!("ann:$2y$05${}", ".".repeat(53)),
    ];
    texts.map(Into::into).into_iter().chain([pair.der]).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_target_holds_on_its_seeds_cut_short_or_damaged() {
        for target in &TARGETS {
            for seed in (target.seeds)() {
                for (at, byte) in crate::noise(1, seed.len()).into_iter().enumerate().step_by(seed.len() / 100 + 1) {
                    (target.check)(&seed[..=at]);
                    (target.check)(&[&seed[..at], &[byte], &seed[at + 1..]].concat());
                }
            }
        }
    }
}
