//! Chooses a file's `Content-Type` by its extension. The operator's own types take precedence over a built-in table.

use std::collections::{BTreeMap, HashMap};

use foldhash::fast::RandomState;
use http::HeaderValue;

use super::fields::leak_header_value;
use super::path::extension;
use crate::files::sidecars::Coding;

/// A longer extension is not looked up, so it has no type.
const MAX_EXTENSION_LENGTH: usize = 32;

const DEFAULT_MEDIA_TYPE: &str = "application/octet-stream";

/// Each row has a media type, and then its extensions with spaces between them.
const BUILT_IN_TYPES: &[(&str, &str)] = &[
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

/// These files have no extension, because the clients that fetch them prescribe their names. Each row has the end of
/// a path, and then the media type.
const TYPES_BY_PATH_SUFFIX: [(&str, &str); 6] = [
    ("/apple-app-site-association", "application/json"),
    ("/.well-known/matrix/client", "application/json"),
    ("/.well-known/matrix/server", "application/json"),
    ("/.well-known/openid-configuration", "application/json"),
    ("/.well-known/webfinger", "application/jrd+json"),
    ("/.well-known/atproto-did", "text/plain; charset=utf-8"),
];

/// A media type with one of these endings compresses well. So does every `text/` type.
const COMPRESSIBLE_TYPE_SUFFIXES: [&str; 12] = [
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

/// The `Content-Type` values of a worker, ready to be sent.
pub struct MediaTypes {
    /// The keys are in lower case.
    by_extension: HashMap<&'static [u8], HeaderValue, RandomState>,
}

impl MediaTypes {
    /// `configured_types` maps lower-case extensions to the media types that the operator has chosen.
    pub fn new(configured_types: &'static BTreeMap<String, String>) -> Self {
        let mut by_extension = HashMap::default();
        for (media_type, extensions) in BUILT_IN_TYPES {
            for extension in extensions.split(' ') {
                by_extension.insert(extension.as_bytes(), content_type_value(media_type));
            }
        }
        for (extension, media_type) in configured_types {
            by_extension.insert(extension.as_bytes(), content_type_value(media_type));
        }
        Self { by_extension }
    }

    /// Returns the `Content-Type` of the file at `path`.
    ///
    /// If the file is stored in compressed form, `stored_coding` names the coding, and that coding's suffix is ignored.
    /// For example, `game.js.gz` is then a script.
    pub fn for_file(&self, path: &[u8], stored_coding: Option<Coding>) -> HeaderValue {
        let without_suffix = stored_coding.and_then(|coding| path.strip_suffix(coding.suffix().as_bytes()));
        let path = without_suffix.unwrap_or(path);
        if let Some(value) = self.look_up_extension(path) {
            return value.clone();
        }
        for (path_suffix, media_type) in TYPES_BY_PATH_SUFFIX {
            if path.ends_with(path_suffix.as_bytes()) {
                return HeaderValue::from_static(media_type);
            }
        }
        HeaderValue::from_static(DEFAULT_MEDIA_TYPE)
    }

    fn look_up_extension(&self, path: &[u8]) -> Option<&HeaderValue> {
        let extension = extension(path)?;
        // A buffer on the stack saves an allocation for each request.
        let mut buffer = [0; MAX_EXTENSION_LENGTH];
        let lower_case = buffer.get_mut(..extension.len())?;
        lower_case.copy_from_slice(extension);
        lower_case.make_ascii_lowercase();
        self.by_extension.get(&*lower_case)
    }
}

/// Makes a header value of `media_type`. A text type without parameters is declared to be UTF-8.
fn content_type_value(media_type: &str) -> HeaderValue {
    let needs_charset = media_type.starts_with("text/") && !media_type.contains(';');
    let charset = if needs_charset { "; charset=utf-8" } else { "" };
    leak_header_value(&format!("{media_type}{charset}"))
}

/// Returns true if a file with this name is likely to compress well, so that compressed copies of it (sidecars) are
/// worth making. Only the built-in types are considered.
pub fn is_compressible(path: &[u8]) -> bool {
    let extension = String::from_utf8_lossy(extension(path).unwrap_or_default()).to_ascii_lowercase();
    // An `.svgz` file has the type of SVG, but it is compressed already.
    if extension == "svgz" {
        return false;
    }
    let Some(media_type) = built_in_type(&extension) else { return false };
    media_type.starts_with("text/") || COMPRESSIBLE_TYPE_SUFFIXES.iter().any(|suffix| media_type.ends_with(suffix))
}

/// Returns the built-in media type for a lower-case extension, without parameters.
fn built_in_type(wanted_extension: &str) -> Option<&'static str> {
    for (media_type, extensions) in BUILT_IN_TYPES {
        if extensions.split(' ').any(|extension| extension == wanted_extension) {
            return Some(media_type);
        }
    }
    None
}
