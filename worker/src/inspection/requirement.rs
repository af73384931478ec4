//! Describes what a site's files need its `Content-Security-Policy` to allow.

// These are names of directives.
pub const SCRIPT_SRC: &str = "script-src";
pub const STYLE_SRC: &str = "style-src";
pub const WORKER_SRC: &str = "worker-src";
pub const FRAME_SRC: &str = "frame-src";
pub const FRAME_ANCESTORS: &str = "frame-ancestors";

// These are keywords that can be listed in a directive as sources.
pub const SELF: &str = "'self'";
pub const UNSAFE_INLINE: &str = "'unsafe-inline'";
pub const WASM_UNSAFE_EVAL: &str = "'wasm-unsafe-eval'";

/// One source that one directive of the policy must allow, such as `img-src data:`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Requirement {
    pub directive: &'static str,
    /// The source, as it would be written in the policy. It is copied into configuration that we suggest to the
    /// operator, so it never has a character that could end a directive or a TOML string.
    pub source: String,
}

/// A requirement that was found in a file, and what in the file causes it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Finding {
    pub requirement: Requirement,
    /// The words that follow the file's name in a warning, such as "has an inline script".
    pub description: &'static str,
}

/// What a browser loads from a URL. It decides which directive applies to the URL.
#[derive(Clone, Copy, PartialEq)]
pub enum ResourceKind {
    Script,
    Stylesheet,
    Image,
    Font,
    /// Audio or video.
    Media,
    Frame,
    /// The content of an `<object>` or an `<embed>`.
    Object,
    /// Data that a script loads with `fetch()`.
    Fetch,
}

impl Finding {
    pub fn new(directive: &'static str, source: &str, description: &'static str) -> Self {
        Self { requirement: Requirement { directive, source: source.into() }, description }
    }

    /// Returns the finding for a file that is WebAssembly, or that runs it.
    pub fn for_webassembly(description: &'static str) -> Self {
        Self::new(SCRIPT_SRC, WASM_UNSAFE_EVAL, description)
    }
}

impl ResourceKind {
    pub fn directive(self) -> &'static str {
        match self {
            Self::Script => SCRIPT_SRC,
            Self::Stylesheet => STYLE_SRC,
            Self::Image => "img-src",
            Self::Font => "font-src",
            Self::Media => "media-src",
            Self::Frame => FRAME_SRC,
            Self::Object => "object-src",
            Self::Fetch => "connect-src",
        }
    }

    /// Returns the description for a file that has such a resource in a `data:` URL.
    pub fn data_url_description(self) -> &'static str {
        match self {
            Self::Script => "has a data: script",
            Self::Stylesheet => "has a data: stylesheet",
            Self::Image => "has a data: image",
            Self::Font => "has a data: font",
            Self::Media => "has data: audio or video",
            Self::Frame => "has a data: frame",
            Self::Object => "has a data: object",
            Self::Fetch => "fetches a data: URL",
        }
    }

    /// Returns the description for a file that loads such a resource from a URL with a host name.
    ///
    /// The warning continues with "from" and the URL's origin.
    pub fn remote_url_description(self) -> &'static str {
        match self {
            Self::Script => "loads a script",
            Self::Stylesheet => "loads a stylesheet",
            Self::Image => "loads an image",
            Self::Font => "loads fonts",
            Self::Media => "loads audio or video",
            Self::Frame => "has a frame",
            Self::Object => "embeds an object",
            Self::Fetch => "fetches data",
        }
    }
}
