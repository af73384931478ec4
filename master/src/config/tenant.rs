//! Reads `[[tenant]]` blocks. A tenant's vhosts are served by workers of their own, which run as the tenant's user.

use std::collections::HashMap;

use toml::de::DeValue;

use super::document::Location;
use super::model::Tenant;
use super::server::{self, MAX_WORKERS};
use super::table::{ParseResult, Table};
use super::units::MIB;
use super::values;

/// The length is counted in characters, not in bytes.
const MAX_NAME_LENGTH: usize = 64;
const DEFAULT_MEMORY_LIMIT: u64 = 256 * MIB;
/// A worker needs this much memory to start and to serve a few connections.
const MIN_MEMORY_PER_WORKER: u64 = 16 * MIB;

/// Reads the `[[tenant]]` blocks of one configuration, and makes sure that no two have the same name.
#[derive(Default)]
pub struct TenantReader {
    /// Where each name was defined. A name is here even if the rest of its block is invalid.
    name_locations: HashMap<String, Location>,
}

impl TenantReader {
    /// Reads one block. Returns None if it lacks a valid name or user.
    pub fn read(&mut self, block: &mut Table) -> Option<Tenant> {
        block.require("name", "\"blue\"");
        block.require("user", "\"site-blue\"");
        let name_location = block.location_of("name");
        let name = block.get("name", |value| self.register_name(values::string(value)?, name_location));
        let user = block.get("user", parse_user);
        // 0 means the default, which is one worker.
        let workers = block.get("workers", values::integer(0..=MAX_WORKERS)).unwrap_or(1).max(1);
        let memory_limit = read_memory_limit(block, workers);
        let group = block.get_unless_blank("group", values::user_or_group);
        let max_connections = server::read_max_connections(block);
        Some(Tenant { name: name?, user: user?, group, workers, max_connections, memory_limit })
    }

    /// Returns whether a block that has been read has this name.
    pub fn has_name(&self, name: &str) -> bool {
        self.name_locations.contains_key(name)
    }

    /// Returns the names of the blocks that have been read, in no particular order.
    pub fn names(&self) -> Vec<&str> {
        self.name_locations.keys().map(String::as_str).collect()
    }

    /// Checks that `name` is well formed and not yet in use, and records it as used.
    fn register_name(&mut self, name: &str, location: Location) -> ParseResult<String> {
        if !is_valid_name(name) {
            return Err("must be 1 to 64 letters, digits, dots, dashes or underscores".into());
        }
        if let Some(first_use) = self.name_locations.get(name) {
            return Err(format!("{name:?} is already used at {first_use}; give each tenant its own name"));
        }
        self.name_locations.insert(name.to_owned(), location);
        Ok(name.to_owned())
    }
}

fn is_valid_name(name: &str) -> bool {
    (1..=MAX_NAME_LENGTH).contains(&name.chars().count())
        && name.chars().all(|character| character.is_alphanumeric() || "._-".contains(character))
}

fn parse_user(value: &DeValue) -> ParseResult<String> {
    values::user_or_group(value)?.ok_or_else(|| "is empty; name the tenant's own user".into())
}

/// Returns the limit in bytes for all the tenant's workers together, or None if there is no limit.
fn read_memory_limit(block: &mut Table, workers: usize) -> Option<u64> {
    let limit = block.get("memory_limit", values::size).unwrap_or(DEFAULT_MEMORY_LIMIT);
    if limit == 0 {
        return None;
    }
    let min_limit = MIN_MEMORY_PER_WORKER * workers as u64;
    if limit < min_limit {
        let min_mebibytes = min_limit / MIB;
        block.add_fault(
            "memory_limit",
            format!("is too small for {workers} worker(s); write \"{min_mebibytes}MiB\" or more, or 0 for no limit"),
        );
    }
    Some(limit)
}
