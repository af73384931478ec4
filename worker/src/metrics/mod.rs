//! Workers count, the master adds up, and a child of its own serves the page.

pub mod endpoint;
pub mod tally;
