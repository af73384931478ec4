//! Content-Type by file extension: a built-in table, under the operator's own.

use std::collections::{BTreeMap, HashMap};

use foldhash::fast::RandomState;
use http::HeaderValue;

use super::fields::lasting_value;
use super::path::extension;
use crate::files::sidecars::Coding;

/// Longer extensions have no type.
pub const MAX_EXTENSION: usize = 32;

const BUILT_IN: &[(&str, &str)] = &[
    ("application/atom+xml", "atom"),
    ("application/epub+zip", "epub"),
    ("application/geo+json", "geojson"),
    ("application/gzip", "gz tgz"),
    ("application/java-archive", "jar"),
    ("application/gpx+xml", "gpx"),
    ("application/json", "json map har topojson"),
    ("application/ld+json", "jsonld"),
    ("application/manifest+json", "webmanifest"),
    ("application/msword", "doc"),
    ("application/n-triples", "nt"),
    ("application/ogg", "ogx"),
    ("application/pdf", "pdf"),
    ("application/pem-certificate-chain", "pem"),
    ("application/pkcs7-mime", "p7b p7c"),
    ("application/pkix-cert", "cer"),
    ("application/pkix-crl", "crl"),
    ("application/pgp-signature", "sig"),
    ("application/postscript", "ps eps"),
    ("application/rdf+xml", "rdf"),
    ("application/rss+xml", "rss"),
    ("application/rtf", "rtf"),
    ("application/sql", "sql"),
    ("application/toml", "toml"),
    ("application/ttml+xml", "ttml"),
    ("application/vnd.android.package-archive", "apk"),
    ("application/vnd.apache.parquet", "parquet"),
    ("application/vnd.apple.mpegurl", "m3u8"),
    ("application/vnd.apple.pkpass", "pkpass"),
    ("application/vnd.debian.binary-package", "deb"),
    ("application/vnd.google-earth.kml+xml", "kml"),
    ("application/vnd.google-earth.kmz", "kmz"),
    ("application/vnd.mapbox-vector-tile", "mvt"),
    ("application/vnd.ms-excel", "xls"),
    ("application/vnd.ms-fontobject", "eot"),
    ("application/vnd.ms-powerpoint", "ppt"),
    ("application/vnd.oasis.opendocument.presentation", "odp"),
    ("application/vnd.oasis.opendocument.spreadsheet", "ods"),
    ("application/vnd.oasis.opendocument.text", "odt"),
    ("application/vnd.openxmlformats-officedocument.presentationml.presentation", "pptx"),
    ("application/vnd.openxmlformats-officedocument.spreadsheetml.sheet", "xlsx"),
    ("application/vnd.openxmlformats-officedocument.wordprocessingml.document", "docx"),
    ("application/vnd.pmtiles", "pmtiles"),
    ("application/vnd.rar", "rar"),
    ("application/vnd.sqlite3", "sqlite sqlite3"),
    ("application/dash+xml", "mpd"),
    ("application/wasm", "wasm"),
    ("application/x-7z-compressed", "7z"),
    ("application/x-apple-aspen-config", "mobileconfig"),
    ("application/x-apple-diskimage", "dmg"),
    ("application/x-bittorrent", "torrent"),
    ("application/x-bzip2", "bz2"),
    ("application/x-chrome-extension", "crx"),
    ("application/x-ipynb+json", "ipynb"),
    ("application/x-iso9660-image", "iso"),
    ("application/x-ndjson", "ndjson jsonl"),
    ("application/x-ns-proxy-autoconfig", "pac"),
    ("application/x-protobuf", "pbf"),
    ("application/x-rpm", "rpm"),
    ("application/x-tar", "tar"),
    ("application/x-x509-ca-cert", "crt der"),
    ("application/x-xpinstall", "xpi"),
    ("application/x-xz", "xz"),
    ("application/xhtml+xml", "xhtml"),
    ("application/xml", "xml xsd"),
    ("application/xslt+xml", "xsl xslt"),
    ("application/yaml", "yaml yml"),
    ("application/zip", "zip whl"),
    ("application/zstd", "zst"),
    ("audio/aac", "aac"),
    ("audio/flac", "flac"),
    ("audio/midi", "mid midi"),
    ("audio/mp4", "m4a m4b"),
    ("audio/mpeg", "mp3"),
    ("audio/mpegurl", "m3u"),
    ("audio/ogg", "ogg oga opus"),
    ("audio/wav", "wav"),
    ("audio/webm", "weba"),
    ("audio/x-aiff", "aif aiff"),
    ("audio/x-matroska", "mka"),
    ("font/collection", "ttc"),
    ("font/otf", "otf"),
    ("font/ttf", "ttf"),
    ("font/woff", "woff"),
    ("font/woff2", "woff2"),
    ("image/apng", "apng"),
    ("image/avif", "avif"),
    ("image/bmp", "bmp"),
    ("image/gif", "gif"),
    ("image/heic", "heic"),
    ("image/heif", "heif"),
    ("image/jp2", "jp2"),
    ("image/jpeg", "jpg jpeg jfif"),
    ("image/jxl", "jxl"),
    ("image/ktx2", "ktx2"),
    ("image/png", "png"),
    ("image/svg+xml", "svg svgz"),
    ("image/tiff", "tif tiff"),
    ("image/vnd.microsoft.icon", "ico"),
    ("image/webp", "webp"),
    ("model/gltf+json", "gltf"),
    ("model/gltf-binary", "glb"),
    ("model/obj", "obj"),
    ("model/stl", "stl"),
    ("model/vnd.usdz+zip", "usdz"),
    ("text/calendar", "ics"),
    ("text/css", "css"),
    ("text/csv", "csv"),
    ("text/html", "html htm"),
    ("text/javascript", "js mjs cjs"),
    ("text/markdown", "md markdown"),
    ("text/plain", "txt text log asc conf ini diff patch rst srt"),
    ("text/tab-separated-values", "tsv"),
    ("text/turtle", "ttl"),
    ("text/vcard", "vcf"),
    ("text/vtt", "vtt"),
    ("text/x-opml", "opml"),
    ("video/3gpp", "3gp"),
    ("video/iso.segment", "m4s"),
    ("video/mp2t", "ts m2ts"),
    ("video/mp4", "mp4 m4v"),
    ("video/mpeg", "mpg mpeg"),
    ("video/ogg", "ogv"),
    ("video/quicktime", "mov"),
    ("video/webm", "webm"),
    ("video/x-matroska", "mkv"),
    ("video/x-msvideo", "avi"),
];

/// Files whose names are fixed by those who fetch them, and have no extension.
const BY_NAME: [(&str, &str); 6] = [
    ("/apple-app-site-association", "application/json"),
    ("/.well-known/matrix/client", "application/json"),
    ("/.well-known/matrix/server", "application/json"),
    ("/.well-known/openid-configuration", "application/json"),
    ("/.well-known/webfinger", "application/jrd+json"),
    ("/.well-known/atproto-did", "text/plain; charset=utf-8"),
];

pub struct MediaTypes(HashMap<&'static [u8], HeaderValue, RandomState>);

impl MediaTypes {
    pub fn new(overrides: &'static BTreeMap<String, String>) -> Self {
        let built_in = BUILT_IN
            .iter()
            .flat_map(|(media_type, list)| list.split(' ').map(move |extension| (extension, *media_type)));
        let overrides = overrides.iter().map(|(extension, media_type)| (extension.as_str(), media_type.as_str()));
        let table = built_in.chain(overrides).map(|(extension, media_type)| {
            let charset =
                if media_type.starts_with("text/") && !media_type.contains(';') { "; charset=utf-8" } else { "" };
            (extension.as_bytes(), lasting_value(&format!("{media_type}{charset}")))
        });
        Self(table.collect())
    }

    pub fn of(&self, path: &[u8]) -> HeaderValue {
        let mut buffer = [0; MAX_EXTENSION];
        let known = extension(path).and_then(|extension| {
            let lower = buffer.get_mut(..extension.len())?;
            lower.copy_from_slice(extension);
            lower.make_ascii_lowercase();
            self.0.get(&*lower)
        });
        known.cloned().unwrap_or_else(|| {
            let by_name = BY_NAME.iter().find(|(name, _)| path.ends_with(name.as_bytes()));
            HeaderValue::from_static(by_name.map_or("application/octet-stream", |(_, media_type)| media_type))
        })
    }

    /// For a file that is stored in `coding`: `game.js.gz` is then a script.
    pub fn of_stored(&self, path: &[u8], coding: Option<Coding>) -> HeaderValue {
        self.of(coding.and_then(|coding| path.strip_suffix(coding.suffix().as_bytes())).unwrap_or(path))
    }
}

/// The built-in type for a lower-case extension, without parameters.
pub fn built_in(extension: &str) -> Option<&'static str> {
    BUILT_IN.iter().find(|(_, list)| list.split(' ').any(|known| known == extension)).map(|(media_type, _)| *media_type)
}

/// Whether a file with this name gains from sidecars.
pub fn is_compressible(path: &[u8]) -> bool {
    const ENDINGS: [&str; 12] = [
        "json",
        "xml",
        "/wasm",
        "/ttf",
        "/otf",
        "/vnd.ms-fontobject",
        "/bmp",
        "/vnd.microsoft.icon",
        "/toml",
        "/yaml",
        "/rtf",
        "/sql",
    ];
    let extension = String::from_utf8_lossy(extension(path).unwrap_or_default()).to_ascii_lowercase();
    built_in(&extension).filter(|_| extension != "svgz").is_some_and(|media_type| {
        media_type.starts_with("text/") || ENDINGS.iter().any(|ending| media_type.ends_with(ending))
    })
}
