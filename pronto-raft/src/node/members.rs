//! Adds and removes nodes, on the leader. Each can be repeated, and then finishes what was left.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use openraft::ChangeMembers;
use openraft::error::{ChangeMembershipError, ClientWriteError};

use super::shared::Shared;
use crate::consensus::{Members, NodeId, count};
use crate::net;

const POLL: Duration = Duration::from_millis(10);

pub enum Unchanged {
    Refused(String),
    /// The client should ask the leader again.
    Deposed,
}

pub type Changed = Result<(), Unchanged>;

/// The node copies the object first, and votes only once it has caught up. It takes the place of any
/// member at its address, in the same change.
pub async fn add(shared: Arc<Shared>, address: String) -> Changed {
    net::check(&address, shared.options.tls.as_ref())
        .map_err(|error| Unchanged::Refused(error.to_string()))?;
    let id = shared
        .peers
        .enlist(&address)
        .await
        .map_err(|error| Unchanged::Refused(error.to_string()))?;
    let known = members(&shared).await?.addresses.remove(&id);
    if known.as_ref() != Some(&address) {
        let _changing = shared.changing.lock().await;
        change(
            &shared,
            ChangeMembers::SetNodes([(id, address.clone())].into()),
        )
        .await?;
    }
    catch_up(&shared, id).await?;
    replace(&shared, &address, Some(id)).await
}

pub async fn remove(shared: Arc<Shared>, address: String) -> Changed {
    replace(&shared, &address, None).await
}

/// The latest membership. The metrics may lag behind a change that has just returned.
async fn members(shared: &Shared) -> Result<Members, Unchanged> {
    let found = shared
        .raft
        .with_raft_state(|state| state.membership_state.effective().membership().into());
    found.await.map_err(|_| Unchanged::Deposed)
}

/// Waits until `id` has all that the log has now.
async fn catch_up(shared: &Shared, id: NodeId) -> Changed {
    let goal = shared.metrics(|metrics| metrics.last_log_index.map_or(0, |last| last + 1));
    while shared.metrics(|it| {
        it.replication
            .as_ref()
            .and_then(|all| all.get(&id).map(|&last| count(last)))
    }) < Some(goal)
    {
        if !members(shared).await?.addresses.contains_key(&id) {
            return Err(Unchanged::Refused(
                "the node was removed while it was catching up".to_owned(),
            ));
        }
        tokio::time::sleep(POLL).await;
    }
    Ok(())
}

/// Makes `new` a voter, and drops every other member at `address`.
async fn replace(shared: &Shared, address: &str, new: Option<NodeId>) -> Changed {
    let _changing = shared.changing.lock().await;
    let now = members(shared).await?;
    let is_old = |&(&id, at): &(&NodeId, &String)| at == address && Some(id) != new;
    let old: BTreeSet<_> = now
        .addresses
        .iter()
        .filter(is_old)
        .map(|(&id, _)| id)
        .collect();
    let staying = now
        .voters
        .last()
        .into_iter()
        .flatten()
        .filter(|id| !old.contains(id));
    let voters: BTreeSet<_> = staying.copied().chain(new).collect();
    if voters.is_empty() {
        return Err(Unchanged::Refused(format!(
            "{address} is the cluster's only voter"
        )));
    }
    // Also when nothing differs: the latest membership may not be committed yet, and this one will be.
    change(shared, ChangeMembers::ReplaceAllVoters(voters)).await?;
    let left = members(shared).await?.addresses;
    match old.iter().any(|id| left.contains_key(id)) {
        true => change(shared, ChangeMembers::RemoveNodes(old)).await,
        false => Ok(()),
    }
}

async fn change(shared: &Shared, change: ChangeMembers<NodeId, String>) -> Changed {
    loop {
        let Err(error) = shared.raft.change_membership(change.clone(), false).await else {
            return Ok(());
        };
        match error.api_error() {
            Some(ClientWriteError::ChangeMembershipError(ChangeMembershipError::InProgress(_))) => {
                tokio::time::sleep(POLL).await
            }
            Some(ClientWriteError::ChangeMembershipError(error)) => {
                return Err(Unchanged::Refused(error.to_string()));
            }
            _ => return Err(Unchanged::Deposed),
        }
    }
}
