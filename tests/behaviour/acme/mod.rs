//! Certificates from pebble, in a network namespace with no way out.

mod authority;
mod failures;
mod issuance;
