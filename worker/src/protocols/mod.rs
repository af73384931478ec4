//! HTTP/1.1, 2 and 3. They frame requests and responses, and order the bodies.

pub mod http1;
pub mod http2;
pub mod http3;
pub mod requests;
pub mod scheduler;
