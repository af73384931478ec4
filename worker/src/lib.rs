//! Everything that reads network bytes, and the sandbox round it. `docs/architecture.md` has the layers.
//!
//! The master runs as root, and can reach only what is listed here.

mod access_log;
mod counters;
mod files;
mod heartbeat;
mod http;
mod inspection;
mod net;
mod protocols;
mod roles;
mod send_memory;
mod startup;
mod sys;

// For `compress` and `delta`, which write what workers read.
pub use self::files::brotli_encoder::encode as encode_brotli;
pub use self::files::sidecars::{Coding, DCB_MAGIC, DCZ_MAGIC, format_hash, parse_dict};
pub use self::http::media_types::is_compressible;
// For the configuration, so that the master accepts just what workers can act on.
pub use self::http::redirects::{Hop, add_redirect, next_hop, parse_redirect_to};
pub use self::http::rules::{check_header_rule, check_path_pattern};
pub use self::roles::run_child;
pub use self::sys::release_start_up_pages;

/// For the fuzz targets and the sandbox probe. The shipped binary is built without it.
#[cfg(feature = "testing")]
pub mod testing {
    pub use crate::files::sidecars;
    pub use crate::http::{client_address, host, negotiation, passwords, path, preconditions, range};
    pub use crate::inspection::needs;
    pub use crate::net::Parsed;
    pub use crate::net::quic::varint::Varint;
    pub use crate::net::tcp::proxy_protocol;
    pub use crate::protocols::http1::scan::H1Requests;
    pub use crate::protocols::http2::scan::H2Frames;
    pub use crate::protocols::http3::control_frames::ControlFrames;
    pub use crate::protocols::http3::head::Fields;
    pub use crate::protocols::http3::qpack;
    pub use crate::protocols::scheduler::Priority;
    pub use crate::roles::keeper::{identity, pem, signing};
    pub use crate::roles::router::{hello, initial};
    pub use crate::startup::sandbox;
}

#[cfg(test)]
use taberna_ipc::seeded;
