//! Where the configuration comes from: a file, or the options of `serve`.

mod announcement;
pub mod public_site;
pub mod serve;

use std::path::PathBuf;

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

pub use self::announcement::announce;
use self::serve::ServeOptions;
use crate::config;
use crate::faults::Faults;
use crate::plan::{FallbackState, Plan};
use crate::spawning::Executable;

/// Part of the upgrade handover.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ConfigSource {
    /// The working directory at start.
    pub base: PathBuf,
    pub origin: ConfigOrigin,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum ConfigOrigin {
    File(PathBuf),
    Serve(ServeOptions),
}

impl ConfigSource {
    pub fn new(origin: ConfigOrigin) -> Result<Self> {
        let base =
            std::env::current_dir().context("cannot find the working directory; start taberna from one that exists")?;
        Ok(Self { base, origin })
    }

    /// As [`Plan::new`]. None if there is no configuration to speak of.
    pub fn plan(&self, memory: &FallbackState, executable: &Executable, faults: &mut Faults) -> Option<Plan> {
        let config = match &self.origin {
            ConfigOrigin::File(path) => config::load(path, &self.base, faults)?,
            ConfigOrigin::Serve(options) => faults.note(options.config(&self.base, executable))?,
        };
        Some(Plan::new(config, memory, executable, faults))
    }
}
