//! Reports the ACME child's progress to the master.
//!
//! The master stores each step on disk, or passes it to the workers, before the child may take the next step. So an
//! order can be continued after a crash, and no challenge is validated before the workers can answer it.

use taberna_ipc::acme::AcmeProgress;
use taberna_ipc::message::ToMaster;
use tokio::sync::Notify;

use crate::startup::master_channel;

/// Sends progress to the master, and waits for its acknowledgment.
///
/// While one future waits in [`report`](Self::report), another must read the master's messages, and call
/// [`note_acknowledgment`](Self::note_acknowledgment) for each `Activate`. That message is the acknowledgment.
#[derive(Default)]
pub struct ProgressReporter {
    acknowledged: Notify,
}

impl ProgressReporter {
    /// Sends `progress`, and returns when the master has acted on it.
    pub async fn report(&self, progress: AcmeProgress) {
        master_channel::send_blocking(&ToMaster::Acme(progress));
        self.acknowledged.notified().await;
    }

    /// Records that the master's acknowledgment has arrived, which lets the waiting [`report`](Self::report) return.
    pub fn note_acknowledgment(&self) {
        self.acknowledged.notify_one();
    }
}
