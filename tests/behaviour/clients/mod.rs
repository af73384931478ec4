//! Clients and peers that we did not write.

pub mod browser;
mod command_line_tools;
mod fronts;
mod load_balancer;
mod python;
