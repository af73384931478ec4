//! Scans a page, a stylesheet or a script for the things that a `Content-Security-Policy` must allow.
//!
//! Pages are tokenized as HTML. Stylesheets and scripts are only searched for certain strings, so a URL that a script
//! builds while it runs is not found.
//!
//! Nothing here does I/O. The input is not trusted, so the number and the size of the results are limited.

use std::collections::BTreeSet;
use std::convert::Infallible;

use html5gum::emitters::callback::{CallbackEmitter, CallbackEvent};
use html5gum::{Span, Tokenizer};
use memchr::memmem;

use super::requirement::{
    FRAME_ANCESTORS, Finding, ResourceKind, SCRIPT_SRC, SELF, STYLE_SRC, UNSAFE_INLINE, WORKER_SRC,
};
use crate::http::host;

const MAX_FINDINGS_PER_SCAN: usize = 64;
const MAX_ASSETS_PER_SCAN: usize = 64;
/// A tag keeps this many of its first attributes, and its last one.
const MAX_ATTRIBUTES_PER_TAG: usize = 64;
/// Only this many bytes at the start of a URL are examined.
const MAX_URL_LENGTH: usize = 300;

/// The characters that can enclose a string in JavaScript.
const SCRIPT_QUOTES: [u8; 3] = *b"\"'`";
/// A URL in a stylesheet is assumed to be a font if it contains one of these.
const FONT_URL_MARKERS: [&[u8]; 5] = [b"font", b"woff", b".ttf", b".otf", b".eot"];
/// The values of a `<script>` element's `type` that a browser acts on, besides those that end in "script".
const ACTIVE_SCRIPT_TYPES: [&str; 4] = ["", "module", "importmap", "speculationrules"];

/// The result of scanning a page.
pub struct PageScan {
    pub findings: Vec<Finding>,
    /// The page's *assets* are the scripts and stylesheets that it loads from its own site. These are their paths as
    /// the page gives them, without a query or a fragment.
    pub asset_paths: Vec<String>,
}

/// Collects the results of one scan.
#[derive(Default)]
struct Scanner {
    findings: BTreeSet<Finding>,
    asset_paths: Vec<String>,
}

/// An HTML start tag. The tokenizer gives all names in lower case.
#[derive(Default)]
struct StartTag {
    name: Vec<u8>,
    attributes: Vec<Attribute>,
}

struct Attribute {
    name: Vec<u8>,
    value: Vec<u8>,
}

/// The kind of code that an element has as its text.
#[derive(Clone, Copy)]
enum InlineCode {
    Script,
    Stylesheet,
}

pub fn scan_page(html: &[u8]) -> PageScan {
    let mut scanner = Scanner::default();
    let mut tag = StartTag::default();
    // This is set while the tokenizer is inside an element whose text is code.
    let mut inline_code = None;
    // A callback is used because the tokenizer's default tokens keep every error and every attribute, which can take a
    // hundred times as much memory as the page.
    let mut emitter = CallbackEmitter::new(|event: CallbackEvent<'_>, _: Span<()>| -> Option<Infallible> {
        match event {
            CallbackEvent::OpenStartTag { name } => tag = StartTag { name: name.to_vec(), attributes: Vec::new() },
            CallbackEvent::AttributeName { name } => {
                tag.attributes.truncate(MAX_ATTRIBUTES_PER_TAG);
                tag.attributes.push(Attribute { name: name.to_vec(), value: Vec::new() });
            }
            CallbackEvent::AttributeValue { value } => {
                if let Some(attribute) = tag.attributes.last_mut() {
                    attribute.value = value.to_vec();
                }
            }
            CallbackEvent::CloseStartTag { .. } => inline_code = scanner.scan_start_tag(&tag),
            CallbackEvent::String { value } => {
                if let Some(kind) = inline_code {
                    scanner.scan_inline_code(kind, value);
                }
            }
            CallbackEvent::EndTag { .. } => inline_code = None,
            _ => {}
        }
        None
    });
    // With this, the content of elements such as `<script>` and `<textarea>` is text rather than tags, as in a browser.
    emitter.naively_switch_states(true);
    let Ok(()) = Tokenizer::new_with_emitter(html, emitter).finish();
    PageScan { findings: scanner.findings.into_iter().collect(), asset_paths: scanner.asset_paths }
}

pub fn scan_stylesheet(css: &[u8]) -> Vec<Finding> {
    let mut scanner = Scanner::default();
    scanner.scan_css(css);
    scanner.findings.into_iter().collect()
}

pub fn scan_script(script: &[u8]) -> Vec<Finding> {
    let mut scanner = Scanner::default();
    scanner.scan_javascript(script);
    scanner.findings.into_iter().collect()
}

impl Scanner {
    /// Scans the tag's attributes. If the text after the tag is code that a browser acts on, it returns which kind.
    fn scan_start_tag(&mut self, tag: &StartTag) -> Option<InlineCode> {
        for attribute in &tag.attributes {
            self.scan_attribute(attribute);
        }
        let (kind, url_attribute) = match &tag.name[..] {
            b"style" => return Some(InlineCode::Stylesheet),
            b"script" if tag.has_active_script_type() => (ResourceKind::Script, "src"),
            b"link" if tag.has_link_relation("stylesheet") => (ResourceKind::Stylesheet, "href"),
            b"link" if tag.has_link_relation("modulepreload") => (ResourceKind::Script, "href"),
            b"link" if tag.has_link_relation("icon") => (ResourceKind::Image, "href"),
            b"img" => (ResourceKind::Image, "src"),
            b"audio" | b"video" | b"source" | b"track" => (ResourceKind::Media, "src"),
            b"iframe" | b"frame" => (ResourceKind::Frame, "src"),
            b"embed" => (ResourceKind::Object, "src"),
            b"object" => (ResourceKind::Object, "data"),
            _ => return None,
        };
        if let Some(url) = tag.attribute(url_attribute) {
            self.scan_url(kind, url);
            return None;
        }
        (tag.name == b"script").then_some(InlineCode::Script)
    }

    /// Scans for the attributes that have the same meaning on every element.
    fn scan_attribute(&mut self, Attribute { name, value }: &Attribute) {
        if value.is_empty() {
            return;
        }
        match &name[..] {
            b"style" => {
                self.add_finding(STYLE_SRC, UNSAFE_INLINE, "has a style attribute");
                self.scan_css(value);
            }
            // This matches "on" followed by two or more bytes, as in `onclick`.
            [b'o', b'n', _, _, ..] => self.add_finding(SCRIPT_SRC, UNSAFE_INLINE, "has an event handler attribute"),
            b"href" if value.starts_with(b"javascript:") => {
                self.add_finding(SCRIPT_SRC, UNSAFE_INLINE, "has a javascript: link");
            }
            b"srcset" => {
                // Words such as `2x` look like relative URLs, which need nothing.
                for word in value.split(u8::is_ascii_whitespace) {
                    self.scan_url(ResourceKind::Image, word);
                }
            }
            b"poster" => self.scan_url(ResourceKind::Image, value),
            _ => {}
        }
    }

    fn scan_inline_code(&mut self, kind: InlineCode, code: &[u8]) {
        if code.trim_ascii().is_empty() {
            return;
        }
        match kind {
            InlineCode::Script => {
                self.add_finding(SCRIPT_SRC, UNSAFE_INLINE, "has an inline <script>");
                self.scan_javascript(code);
            }
            InlineCode::Stylesheet => {
                self.add_finding(STYLE_SRC, UNSAFE_INLINE, "has a <style> element");
                self.scan_css(code);
            }
        }
    }

    fn scan_css(&mut self, css: &[u8]) {
        for position in memmem::find_iter(css, b"@import") {
            let url = css_url_at_start(&css[position + "@import".len()..]);
            self.scan_url(ResourceKind::Stylesheet, url);
        }
        for position in memmem::find_iter(css, b"url(") {
            let is_import = css[..position].trim_ascii_end().ends_with(b"@import");
            if is_import {
                continue;
            }
            let url = css_url_at_start(&css[position..]);
            let kind = if looks_like_font(url) { ResourceKind::Font } else { ResourceKind::Image };
            self.scan_url(kind, url);
        }
    }

    fn scan_javascript(&mut self, script: &[u8]) {
        let contains = |text: &str| memmem::find(script, text.as_bytes()).is_some();
        // This searches for `code`, followed by a string literal that begins with `string_start`.
        let contains_string = |code: &str, string_start: &str| {
            SCRIPT_QUOTES.iter().any(|&quote| contains(&format!("{code}{}{string_start}", char::from(quote))))
        };
        if contains("WebAssembly.instantiate") || contains("WebAssembly.compile") || contains("new WebAssembly.Module")
        {
            self.findings.insert(Finding::for_webassembly("runs WebAssembly"));
        }
        // Bundlers turn small images into such strings.
        if contains_string("", "data:image/") {
            self.scan_url(ResourceKind::Image, b"data:");
        }
        if contains_string("createElement(", "style") {
            self.add_finding(STYLE_SRC, UNSAFE_INLINE, "can make <style> elements");
        }
        if contains("new Worker(") && contains("createObjectURL(") && contains("new Blob(") {
            self.add_finding(WORKER_SRC, "blob:", "starts a worker from a blob");
        }
        self.scan_urls_after(script, "fetch(", ResourceKind::Fetch);
        self.scan_urls_after(script, "import(", ResourceKind::Script);
        self.scan_urls_after(script, "from ", ResourceKind::Script);
        // A minified `import` statement has no space before its string.
        self.scan_urls_after(script, "from", ResourceKind::Script);
    }

    /// Scans each string literal that directly follows `code` and begins with `https://`.
    fn scan_urls_after(&mut self, script: &[u8], code: &str, kind: ResourceKind) {
        for quote in SCRIPT_QUOTES {
            let before_url = format!("{code}{}", char::from(quote));
            let pattern = format!("{before_url}https://");
            for position in memmem::find_iter(script, &pattern) {
                let end = script.len().min(position + MAX_URL_LENGTH);
                let url = bytes_before_any(&script[position + before_url.len()..end], &SCRIPT_QUOTES);
                self.scan_url(kind, url);
            }
        }
    }

    /// Records what the policy must allow for a resource of this kind to be loaded from `url`. A script or stylesheet
    /// of the same site is recorded as an asset. An `http://` URL is ignored.
    fn scan_url(&mut self, kind: ResourceKind, url: &[u8]) {
        let url = String::from_utf8_lossy(&url[..url.len().min(MAX_URL_LENGTH)]);
        let lowercase_url = url.to_ascii_lowercase();
        if let Some(after_slashes) = lowercase_url.strip_prefix("https://").or(lowercase_url.strip_prefix("//")) {
            self.scan_remote_url(kind, &url, first_segment(after_slashes));
        } else if lowercase_url.starts_with("data:") {
            // Pages use `data:,` to say that they have no icon.
            if lowercase_url != "data:," {
                self.add_finding(kind.directive(), "data:", kind.data_url_description());
            }
        } else {
            // Other schemes, such as `about:`, are ignored.
            let has_scheme = first_segment(&url).contains(':');
            if !url.is_empty() && !has_scheme {
                self.scan_relative_url(kind, &url);
            }
        }
    }

    fn scan_remote_url(&mut self, kind: ResourceKind, url: &str, authority: &str) {
        // Only a valid host name may become a source, so that a page cannot put its own words into the policy.
        if host::normalize(authority).is_ok() {
            self.add_finding(kind.directive(), &format!("https://{authority}"), kind.remote_url_description());
        }
        // We cannot read a remote stylesheet, and it may load fonts. Those are assumed to come from the same host,
        // except that Google Fonts is known to use another.
        if kind == ResourceKind::Stylesheet {
            let font_url = if authority == "fonts.googleapis.com" { "https://fonts.gstatic.com" } else { url };
            self.scan_url(ResourceKind::Font, font_url.as_bytes());
        }
    }

    fn scan_relative_url(&mut self, kind: ResourceKind, url: &str) {
        match kind {
            // The embedded page is sent with the site's own headers, so those must allow it to be embedded.
            ResourceKind::Frame | ResourceKind::Object => {
                self.add_finding(FRAME_ANCESTORS, SELF, "has a frame of the same site");
            }
            ResourceKind::Script | ResourceKind::Stylesheet if self.asset_paths.len() < MAX_ASSETS_PER_SCAN => {
                let path = url.split(['?', '#']).next().unwrap_or_default();
                self.asset_paths.push(path.to_owned());
            }
            _ => {}
        }
    }

    fn add_finding(&mut self, directive: &'static str, source: &str, description: &'static str) {
        if self.findings.len() < MAX_FINDINGS_PER_SCAN {
            self.findings.insert(Finding::new(directive, source, description));
        }
    }
}

impl StartTag {
    /// Returns the value of the first attribute with this name, without the white space around it.
    fn attribute(&self, name: &str) -> Option<&[u8]> {
        let attribute = self.attributes.iter().find(|attribute| attribute.name == name.as_bytes())?;
        Some(attribute.value.trim_ascii())
    }

    /// Returns the attribute's value in lower case. It is empty if the attribute is missing.
    fn lowercase_attribute(&self, name: &str) -> String {
        String::from_utf8_lossy(self.attribute(name).unwrap_or_default()).to_ascii_lowercase()
    }

    fn has_link_relation(&self, wanted: &str) -> bool {
        self.lowercase_attribute("rel").split_whitespace().any(|relation| relation == wanted)
    }

    /// Returns false for a `<script>` that only holds data, such as JSON.
    fn has_active_script_type(&self) -> bool {
        let script_type = self.lowercase_attribute("type");
        ACTIVE_SCRIPT_TYPES.contains(&script_type.as_str()) || script_type.ends_with("script")
    }
}

/// Returns the URL at the start of `css`, which may be written in `url()`, in quotes, or in both.
fn css_url_at_start(css: &[u8]) -> &[u8] {
    let css = css.trim_ascii_start();
    let argument = css.strip_prefix(b"url(").unwrap_or(css).trim_ascii_start();
    let unquoted = argument.strip_prefix(b"\"").or(argument.strip_prefix(b"'")).unwrap_or(argument);
    bytes_before_any(&unquoted[..unquoted.len().min(MAX_URL_LENGTH)], b"\"')")
}

fn looks_like_font(url: &[u8]) -> bool {
    let has_marker = FONT_URL_MARKERS.iter().any(|marker| memmem::find(url, marker).is_some());
    has_marker && !url.starts_with(b"data:image/")
}

/// Returns `bytes` up to the first of the `delimiters`, or all of them if there is none.
fn bytes_before_any<'a>(bytes: &'a [u8], delimiters: &[u8]) -> &'a [u8] {
    bytes.split(|byte| delimiters.contains(byte)).next().unwrap_or_default()
}

/// Returns a part of a URL up to its first `/`, `?` or `#`.
fn first_segment(url: &str) -> &str {
    url.split(['/', '?', '#']).next().unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::inspection::requirement::Requirement;

    /// Returns the page's distinct requirements in sorted order, written like a policy.
    fn requirements_of(html: &str) -> String {
        let findings = scan_page(html.as_bytes()).findings;
        let requirements: BTreeSet<Requirement> = findings.into_iter().map(|finding| finding.requirement).collect();
        let texts: Vec<String> =
            requirements.iter().map(|Requirement { directive, source }| format!("{directive} {source}")).collect();
        texts.join("; ")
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
            assert_eq!(requirements_of(html), expected, "{html}");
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
            assert_eq!(requirements_of(html), "", "{html}");
        }
    }

    proptest! {
        #![proptest_config(crate::seeded_config())]

        #[test]
        fn a_page_cannot_put_its_own_words_into_the_policy(url in r#"(https:)?//[a.;"' \n*é:/]{0,8}"#) {
            let html = format!("<img src=\"{url}\"><style>@import {url}");
            for finding in scan_page(html.as_bytes()).findings {
                let source = finding.requirement.source;
                let authority = source.strip_prefix("https://");
                let is_origin = authority.is_some_and(|authority| authority.bytes().all(|byte| b"a.:".contains(&byte)));
                prop_assert!(is_origin || source == UNSAFE_INLINE, "{}", source);
            }
        }
    }
}
