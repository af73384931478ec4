//! Collects the `[[vhost]]` and `[[tenant]]` blocks of the main file and of the files that it includes. It then makes
//! the checks that need all the blocks: for unknown tenants, and for redirect loops.

use std::path::Path;

use taberna_ipc::settings::ServerSettings;

use super::context::ReadContext;
use super::document::Document;
use super::model::{ListenConfig, Tenant, VhostConfig};
use super::table::{self, Table};
use super::tenant::TenantReader;
use super::vhost::{LocatedVhost, VhostReader};
use super::{includes, redirect_loops, suggestions};

/// The blocks of all the files, in the order in which they were read. A vhost is left out if it has no valid name, or
/// nothing valid to answer with (`document_root` or `redirect_to`). A tenant is left out without a valid name and user.
pub struct Blocks {
    pub vhost_configs: Vec<VhostConfig>,
    pub tenants: Vec<Tenant>,
}

/// Reads the blocks under `top_level`, which is the main file's top-level table, and then those of the included files.
pub fn read(top_level: &mut Table, listen: &ListenConfig, server: &ServerSettings) -> Blocks {
    let context = top_level.context;
    let mut collector = BlockCollector {
        vhost_reader: VhostReader::new(listen, server),
        tenant_reader: TenantReader::default(),
        vhost_configs: Vec::new(),
        tenants: Vec::new(),
        has_vhost_block: false,
        has_unreadable_file: false,
    };
    collector.read_blocks(top_level);
    for path in includes::included_files(top_level) {
        collector.read_included_file(&path, context);
    }

    // A file that could not be read may have the vhosts, and it has its own fault already.
    if !collector.has_vhost_block && !collector.has_unreadable_file {
        top_level.add_fault("vhost", "missing; add a [[vhost]] with server_names, document_root and [vhost.tls]");
    }
    collector.report_unknown_tenants(context);
    redirect_loops::report(&collector.vhost_configs, &https_ports(listen, server), context);

    let vhost_configs = collector.vhost_configs.into_iter().map(|located| located.vhost_config).collect();
    Blocks { vhost_configs, tenants: collector.tenants }
}

/// Returns the ports on which clients reach this server by HTTPS, directly or through NAT.
fn https_ports(listen: &ListenConfig, server: &ServerSettings) -> Vec<u16> {
    let listener_ports = listen.https.iter().map(|address| address.port());
    listener_ports.chain(server.public_https_port).collect()
}

/// Holds the blocks of the files that have been read so far.
struct BlockCollector<'a> {
    vhost_reader: VhostReader<'a>,
    tenant_reader: TenantReader,
    vhost_configs: Vec<LocatedVhost>,
    tenants: Vec<Tenant>,
    /// Whether any file has a `[[vhost]]` block, even an invalid one.
    has_vhost_block: bool,
    /// Whether an included file could not be opened, or is not valid TOML.
    has_unreadable_file: bool,
}

impl BlockCollector<'_> {
    fn read_blocks(&mut self, top_level: &mut Table) {
        top_level.read_table_array("vhost", |block| {
            self.has_vhost_block = true;
            if let Some(vhost_config) = self.vhost_reader.read(block) {
                self.vhost_configs.push(vhost_config);
            }
        });
        top_level.read_table_array("tenant", |block| {
            if let Some(tenant) = self.tenant_reader.read(block) {
                self.tenants.push(tenant);
            }
        });
    }

    fn read_included_file(&mut self, path: &Path, context: &ReadContext) {
        let document = match Document::open(path, context.working_directory) {
            Ok(document) => document,
            Err(fault) => {
                context.add_fault(fault);
                self.has_unreadable_file = true;
                return;
            }
        };
        let is_valid_toml = table::read_document(&document, context, |top_level| self.read_blocks(top_level)).is_some();
        if !is_valid_toml {
            self.has_unreadable_file = true;
        }
    }

    /// Adds a fault for each vhost whose `tenant` key names no `[[tenant]]` block.
    fn report_unknown_tenants(&self, context: &ReadContext) {
        let tenant_names = self.tenant_reader.names();
        for LocatedVhost { vhost_config, tenant_location, .. } in &self.vhost_configs {
            let Some(name) = &vhost_config.tenant else { continue };
            if self.tenant_reader.has_name(name) {
                continue;
            }
            let advice = match suggestions::closest_match(name, &tenant_names) {
                Some(similar_name) => format!("did you mean {similar_name:?}?"),
                None => "add one".to_owned(),
            };
            context
                .add_fault(format!("{tenant_location}: vhost.tenant: no [[tenant]] has the name {name:?}; {advice}"));
        }
    }
}
