//! Content-Type by file extension: a built-in table, under the operator's own.

use std::collections::{BTreeMap, HashMap};

use foldhash::fast::RandomState;
use http::HeaderValue;

use super::fields::lasting_value;
use super::path::extension;

/// Longer extensions have no type.
pub const MAX_EXTENSION: usize = 32;

const BUILT_IN: &[(&str, &str)] = &[
    ("application/atom+xml", "atom"),
    ("application/epub+zip", "epub"),
    ("application/geo+json", "geojson"),
    ("application/gzip", "gz tgz"),
    ("application/java-archive", "jar"),
    ("application/json", "json map"),
    ("application/ld+json", "jsonld"),
    ("application/manifest+json", "webmanifest"),
    ("application/msword", "doc"),
    ("application/pdf", "pdf"),
    ("application/pgp-signature", "sig"),
    ("application/postscript", "ps eps"),
    ("application/rss+xml", "rss"),
    ("application/rtf", "rtf"),
    ("application/toml", "toml"),
    ("application/vnd.android.package-archive", "apk"),
    ("application/vnd.apple.mpegurl", "m3u8"),
    ("application/vnd.debian.binary-package", "deb"),
    ("application/vnd.ms-excel", "xls"),
    ("application/vnd.ms-fontobject", "eot"),
    ("application/vnd.ms-powerpoint", "ppt"),
    ("application/vnd.oasis.opendocument.presentation", "odp"),
    ("application/vnd.oasis.opendocument.spreadsheet", "ods"),
    ("application/vnd.oasis.opendocument.text", "odt"),
    ("application/vnd.openxmlformats-officedocument.presentationml.presentation", "pptx"),
    ("application/vnd.openxmlformats-officedocument.spreadsheetml.sheet", "xlsx"),
    ("application/vnd.openxmlformats-officedocument.wordprocessingml.document", "docx"),
    ("application/vnd.rar", "rar"),
    ("application/dash+xml", "mpd"),
    ("application/wasm", "wasm"),
    ("application/x-7z-compressed", "7z"),
    ("application/x-bittorrent", "torrent"),
    ("application/x-bzip2", "bz2"),
    ("application/x-iso9660-image", "iso"),
    ("application/x-ndjson", "ndjson jsonl"),
    ("application/x-rpm", "rpm"),
    ("application/x-tar", "tar"),
    ("application/x-xz", "xz"),
    ("application/xhtml+xml", "xhtml"),
    ("application/xml", "xml xsd"),
    ("application/xslt+xml", "xsl xslt"),
    ("application/yaml", "yaml yml"),
    ("application/zip", "zip"),
    ("application/zstd", "zst"),
    ("audio/aac", "aac"),
    ("audio/flac", "flac"),
    ("audio/midi", "mid midi"),
    ("audio/mp4", "m4a"),
    ("audio/mpeg", "mp3"),
    ("audio/ogg", "ogg oga opus"),
    ("audio/wav", "wav"),
    ("audio/webm", "weba"),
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
    ("image/jpeg", "jpg jpeg"),
    ("image/jxl", "jxl"),
    ("image/png", "png"),
    ("image/svg+xml", "svg"),
    ("image/tiff", "tif tiff"),
    ("image/vnd.microsoft.icon", "ico"),
    ("image/webp", "webp"),
    ("model/gltf+json", "gltf"),
    ("model/gltf-binary", "glb"),
    ("text/calendar", "ics"),
    ("text/css", "css"),
    ("text/csv", "csv"),
    ("text/html", "html htm"),
    ("text/javascript", "js mjs cjs"),
    ("text/markdown", "md markdown"),
    ("text/plain", "txt text log asc conf ini diff patch rst srt"),
    ("text/tab-separated-values", "tsv"),
    ("text/vcard", "vcf"),
    ("text/vtt", "vtt"),
    ("video/iso.segment", "m4s"),
    ("video/mp2t", "ts"),
    ("video/mp4", "mp4 m4v"),
    ("video/mpeg", "mpg mpeg"),
    ("video/ogg", "ogv"),
    ("video/quicktime", "mov"),
    ("video/webm", "webm"),
    ("video/x-matroska", "mkv"),
    ("video/x-msvideo", "avi"),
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
        known.cloned().unwrap_or(const { HeaderValue::from_static("application/octet-stream") })
    }
}

/// The built-in type for a lower-case extension, without parameters.
pub fn built_in(extension: &str) -> Option<&'static str> {
    BUILT_IN.iter().find(|(_, list)| list.split(' ').any(|known| known == extension)).map(|(media_type, _)| *media_type)
}
