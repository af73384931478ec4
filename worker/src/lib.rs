//! The code of taberna's child processes: everything that reads from the network, and the sandbox that confines it.
//! `docs/architecture.md` describes how the modules are layered.
//!
//! The master is part of the same executable, and may run as root. All modules but `testing` are private, so the master
//! can call only the items that this file exports. Keep that list short.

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

// The `compress` and `delta` commands use these to write the sidecar files that workers read.
pub use self::files::brotli_encoder::encode as encode_brotli;
pub use self::files::sidecars::{Coding, DCB_MAGIC, DCZ_MAGIC, format_hash_as_byte_sequence, parse_use_as_dictionary};
pub use self::http::media_types::is_compressible;
// The master checks the configuration with these, so that it accepts exactly what workers can use.
pub use self::http::header_rules::{check_path_pattern, parse_rule_header};
pub use self::http::redirects::{RedirectHop, add_redirect, next_hop, parse_redirect_to};
// The executable calls this when it is started as a child.
pub use self::roles::run_child;
// The master calls this to reduce its own resident memory, as its children do.
pub use self::sys::release_start_up_pages;

/// The internals that tests need, mainly the fuzz targets and the sandbox probe. The released binary is built without
/// this module.
#[cfg(feature = "testing")]
pub mod testing {
    pub use crate::files::sidecars;
    pub use crate::http::{client_address, host, negotiation, passwords, path, preconditions, range};
    pub use crate::inspection::page_scan;
    pub use crate::net::Parsed;
    pub use crate::net::quic::varint::Varint;
    pub use crate::net::tcp::proxy_protocol;
    pub use crate::protocols::http1::request_scanner::RequestScanner;
    pub use crate::protocols::http2::frame_scanner::FrameScanner;
    pub use crate::protocols::http3::control_frames::ControlStreamParser;
    pub use crate::protocols::http3::head::DecodedFields;
    pub use crate::protocols::http3::qpack;
    pub use crate::protocols::scheduler::Priority;
    pub use crate::roles::keeper::{certificate_tasks, pem, signing};
    pub use crate::roles::router::{hello, initial};
    pub use crate::startup::sandbox;
}

#[cfg(test)]
use taberna_ipc::seeded_config;
