//! The network between the nodes. It delays requests, loses requests and replies, and duplicates
//! mail.

use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::future::{BoxFuture, FutureExt};
use parking_lot::Mutex;

use super::faults::FaultInjector;
use crate::cell::{Cells, PeerRequest, Peers, Request, TakeMail};
use crate::store::{Shard, record};
use crate::{Error, ErrorKind, Result};

pub struct Network {
    pub nodes: Mutex<Vec<Weak<Cells>>>,
    pub faults: Arc<FaultInjector>,
}

fn connection_lost() -> Error {
    ErrorKind::Unavailable.error("the connection broke off")
}

impl Network {
    fn alive(&self) -> Vec<Arc<Cells>> {
        self.nodes
            .lock()
            .iter()
            .filter_map(Weak::upgrade)
            .filter(|cells| !cells.tasks.is_draining())
            .collect()
    }

    fn owner(&self, shard: Shard) -> Result<Arc<Cells>> {
        self.alive()
            .into_iter()
            .find(|cells| cells.leases().epoch(shard).is_some())
            .ok_or_else(Error::moved)
    }
}

impl Peers for Network {
    fn send(&self, shard: Shard, request: Bytes) -> BoxFuture<'_, Result<Bytes>> {
        Box::pin(async move {
            let owner = self.owner(shard)?;
            if self.faults.one_in(4)
                && record::decode::<PeerRequest>(&request)?.name == TakeMail::NAME
            {
                let owner = owner.clone();
                let request = request.clone();
                let delay = self.faults.below(10);
                tokio::spawn(async move {
                    tokio::time::sleep(Duration::from_millis(delay.into())).await;
                    owner.receive(&request).await
                });
            }
            if self.faults.one_in(6) {
                tokio::time::sleep(Duration::from_millis(self.faults.below(4).into())).await;
            }
            if self.faults.one_in(40) {
                return Err(connection_lost());
            }
            let answer = owner.receive(&request).await;
            if self.faults.one_in(30) {
                Err(connection_lost())
            } else {
                answer
            }
        })
    }

    fn send_to_all(&self, request: Bytes) -> BoxFuture<'_, Result<()>> {
        Box::pin(async move {
            for cells in self.alive() {
                cells.receive(&request).await?;
            }
            Ok(())
        })
    }

    fn await_owner(&self, since: Instant) -> BoxFuture<'_, Result<()>> {
        let is_over = since.elapsed() > Duration::from_millis(20);
        tokio::time::sleep(Duration::from_millis(1))
            .map(move |()| {
                if is_over {
                    Err(connection_lost())
                } else {
                    Ok(())
                }
            })
            .boxed()
    }
}
