//! The `pronto-raft` crate.

use std::fmt::Debug;
use std::io;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use pronto_raft::{
    Client, Cluster, Error, Member, Node, Options, Replicated, Reply, Result, Role, Status, Tls,
};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::library::{Bank, PBank};

implement!(PBank => Replicated);
implement!(Node => Debug + Send + Sync);
implement!(Cluster, Client<PBank>, Options, Tls, Error => Clone + Debug + Send + Sync);
implement!(Status, Member, Role => Clone + Debug + Eq + Serialize + DeserializeOwned + Send + Sync);
implement!(Role => Copy);
implement!(Options => Default);
implement!(Reply<u64> => Future<Output = Result<u64>> + Debug + Send + Unpin + 'static);
implement!(Error => std::error::Error + From<pronto::Error> + 'static);

fn output<F: Future + Send>(_: F) -> Option<F::Output> {
    None
}

const _: fn(Node, &Path, Tls) = |node, dir, tls| {
    typed! {
        Tls::from_pem("", b"", Vec::new()) => Result<Tls>;
        Node::options()
            .advertise("")
            .apply_threads(1usize)
            .checkpoint_bytes(1u64)
            .election_timeout(Duration::MAX)
            .parity_percent(1u8)
            .tls(tls) => Options;
        Node::options().start::<PBank>(dir, "") => Result<Node>;
        Node::options().bootstrap::<PBank>(dir, "", &Bank::default()) => Result<Node>;
        Node::options().recover::<PBank>(dir, "") => Result<Node>;
        node.address() => &str;
        node.local_address() => SocketAddr;
        node.status() => Status;
        node.shutdown() => Result<()>;
    }
};

const _: fn(Cluster, Client<PBank>, Tls) = |cluster, client, tls| {
    typed! {
        Cluster::new([""]) => Result<Cluster>;
        cluster.client::<PBank>() => Client<PBank>;
        output(cluster.add("")) => Option<Result<()>>;
        output(cluster.remove("")) => Option<Result<()>>;
        output(cluster.status("")) => Option<Result<Status>>;
        cluster.tls(tls).timeout(Duration::MAX) => Cluster;
        client.deposit("", 1) => Reply<u64>;
        client.balance("") => Reply<u64>;
        client.stale() => Client<PBank>;
    }
};

const _: fn(Status, Member) = |status, member| {
    typed! {
        [status.id, status.term, status.applied, status.checkpoint, member.id] => [u64; 5];
        [status.leader, status.problem, member.problem] => [Option<String>; 3];
        status.members => Vec<Member>;
        (member.address, member.voter, member.entries) => (String, bool, Option<u64>);
        [status.role, Role::Leader, Role::Follower, Role::Candidate, Role::Learner, Role::Stopped] => [Role; 6];
        Error::Store => fn(pronto::Error) -> Error;
    }
};

variants! { Error:
    Damaged { reason: String }
    ChangedMethods { difference: String }
    Io { action: String, source: Arc<io::Error> }
    InvalidInput { reason: String }
    Refused { reason: String }
    Unavailable { reason: String }
    InDoubt { reason: String }
    Panicked { method: String, message: String }
    ResultLost { method: String, reason: String }
    Stopped { reason: String }
}
