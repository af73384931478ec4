//! Where the configuration comes from: a file, or the command-line options of `taberna serve`.
//!
//! The master keeps its [`ConfigSource`], and reads the configuration from it again for each reload. `taberna init`
//! also uses some of the sub-modules, to write a configuration file.

mod announcement;
pub mod document_root;
mod interfaces;
pub mod public_site;
pub mod quoting;
pub mod serve;

use std::path::PathBuf;

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

pub use self::announcement::print_serve_urls;
use self::serve::ServeOptions;
use crate::config;
use crate::faults::Faults;
use crate::plan::{FallbackState, Plan};
use crate::spawning::Executable;

/// All that is needed to read the configuration.
///
/// This is serialized in the upgrade handover, so its serialized names must not change.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ConfigSource {
    /// The directory that the server was started in. Relative paths start there.
    #[serde(rename = "base")]
    pub working_directory: PathBuf,
    pub origin: ConfigOrigin,
}

/// What the command line named as the configuration. This is serialized in the upgrade handover too.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum ConfigOrigin {
    /// The path of a configuration file, as the operator gave it.
    File(PathBuf),
    /// The options of `taberna serve`, from which a configuration is generated.
    Serve(ServeOptions),
}

impl ConfigSource {
    pub fn new(origin: ConfigOrigin) -> Result<Self> {
        let current_directory =
            std::env::current_dir().context("cannot find the working directory; start taberna from one that exists")?;
        Ok(Self { working_directory: current_directory, origin })
    }

    /// Reads the configuration, and makes from it a [`Plan`], which says what should be running. This can block.
    ///
    /// `previous` has the earlier plan's certificates and user accounts, for those that can no longer be read.
    /// `executable` is run to start the sandboxed children that parse certificates and keys.
    ///
    /// Each problem is added to `faults` as a message for the operator, and the plan must then not be run. Returns
    /// None, after adding a fault, if the configuration could not be read at all.
    pub fn load_plan(&self, previous: &FallbackState, executable: &Executable, faults: &mut Faults) -> Option<Plan> {
        let config = match &self.origin {
            ConfigOrigin::File(path) => config::load(path, &self.working_directory, faults)?,
            ConfigOrigin::Serve(options) => {
                faults.ok_or_record(options.generate_config(&self.working_directory, executable))?
            }
        };
        Some(Plan::new(config, previous, executable, faults))
    }
}
