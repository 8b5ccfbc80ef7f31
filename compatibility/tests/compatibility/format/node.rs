//! The only node of a cluster: shut down, and killed with calls in its log.

use std::path::Path;
use std::time::{Duration, SystemTime};

use pronto::prelude::*;
use pronto_raft::{Cluster, Node, Options, Role};
use pronto_testkit::eventually;
use serde::{Deserialize, Serialize};

use super::copy;
use crate::Outcome;

const ANY_PORT: &str = "127.0.0.1:0";

type Stamp = (SystemTime, u64);

#[derive(Serialize, Deserialize, Persistent)]
struct Diary {
    /// Each line has the stamp that the call before it returned, and its own.
    lines: Vec<(String, Option<Stamp>, Stamp)>,
    title: String,
}

#[persistent]
impl Diary {
    pub fn note(&mut self, text: &str, before: Option<Stamp>) -> Stamp {
        let stamp = (pronto::now(), pronto::random());
        self.lines.push((text.to_owned(), before, stamp));
        stamp
    }

    pub fn text(&self) -> Vec<String> {
        let lines = self.lines.iter().map(|line| line.0.clone());
        [self.title.clone()].into_iter().chain(lines).collect()
    }

    pub fn stamps_agree(&self) -> bool {
        self.lines.is_sorted_by(|a, b| Some(a.2) == b.1)
    }
}

fn options() -> Options {
    Node::options().election_timeout(Duration::from_millis(200))
}

/// Until it leads, a node would send its clients to the address that it had when it was written.
fn once_leading(node: &Node) -> pronto_raft::Result<Cluster> {
    eventually("the node leads", || node.status().role == Role::Leader);
    Ok(Cluster::new([node.address()])?.timeout(Duration::from_secs(120)))
}

#[tokio::main(flavor = "current_thread")]
pub async fn write(set: &Path) -> Outcome {
    for name in ["node-clean", "node-crashed"] {
        let seed = Diary {
            lines: Vec::new(),
            title: "seed".into(),
        };
        let node = options().bootstrap::<PDiary>(set.join(name), ANY_PORT, &seed)?;
        let diary = once_leading(&node)?.client::<PDiary>();
        let mut before = None;
        for text in ["one", "two", "three"] {
            before = Some(diary.note(text, before).await?);
        }
        match name {
            "node-clean" => node.shutdown()?,
            _ => std::mem::forget(node),
        }
    }
    Ok(())
}

#[tokio::main(flavor = "current_thread")]
pub async fn check(set: &Path) -> Outcome {
    for name in ["node-clean", "node-crashed"] {
        let dir = copy(set, name);
        let node = options().start::<PDiary>(&dir, ANY_PORT)?;
        let diary = once_leading(&node)?.client::<PDiary>();
        assert_eq!(diary.text().await?, ["seed", "one", "two", "three"]);
        assert!(diary.stamps_agree().await?);
        diary.note("four", None).await?;
        assert_eq!(node.status().members.len(), 1);
        node.shutdown()?;
    }
    Ok(())
}
