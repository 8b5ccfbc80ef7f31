//! Three processes under kills, partitions and pauses, with every client's history checked.

use std::collections::BTreeMap;
use std::process::Command;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64};
use std::time::{Duration, Instant};

use porcupine_rs::{Model, Operation, check_operations};
use pronto_raft::{Client, Cluster, Error, Role, Status};
use pronto_testkit::{Child, TempDir, child_role, eventually, rounds, say, temp_dir};

use crate::proxy::{Faults, Proxy};
use crate::support::*;

const ACCOUNTS: [&str; 3] = ["a", "b", "c"];
const CLIENTS: u32 = 5;

/// Each account is a counter. A deposit's result shows both its place and that it was applied once.
#[derive(Clone, Debug)]
struct Counter;

#[derive(Clone, Debug)]
struct Seen {
    account: usize,
    /// Zero for a read.
    amount: u64,
    balance: u64,
}

impl Model for Counter {
    type State = u64;
    type Op = Seen;
    type Metadata = ();

    fn partition_operations(history: &[Operation<Self>]) -> Vec<Vec<Operation<Self>>> {
        let of = |account| {
            history
                .iter()
                .filter(|it| it.op.account == account)
                .cloned()
                .collect()
        };
        (0..ACCOUNTS.len()).map(of).collect()
    }

    fn init() -> u64 {
        0
    }

    fn step(balance: &u64, seen: &Seen) -> (bool, u64) {
        (balance + seen.amount == seen.balance, seen.balance)
    }
}

/// The child's half: a node that runs until it is killed or its parent ends.
fn run_node(role: &[String]) {
    let options = options().advertise(&role[1]).checkpoint_bytes(8 << 10);
    let node = match &*role[2] {
        "true" => options.bootstrap::<PBank>(&role[0], ANY_PORT, &Bank::default()),
        _ => options.start::<PBank>(&role[0], ANY_PORT),
    };
    let (node, parent) = (node.unwrap(), std::os::unix::process::parent_id());
    say(node.local_address());
    while std::os::unix::process::parent_id() == parent {
        std::thread::sleep(Duration::from_millis(200));
    }
}

struct Processes {
    children: [Option<Child>; 3],
    proxies: [Proxy; 3],
    cluster: Cluster,
    dir: TempDir,
}

impl Processes {
    fn new() -> Self {
        let proxies = [(); 3].map(|()| Proxy::start());
        let cluster = cluster(proxies.iter().map(|proxy| &proxy.address));
        let mut all = Self {
            children: [None, None, None],
            proxies,
            cluster,
            dir: temp_dir(),
        };
        for node in 0..3 {
            all.spawn(node, node == 0);
            wait(all.cluster.add(&all.proxies[node].address)).unwrap();
        }
        all
    }

    fn spawn(&mut self, node: usize, founds: bool) {
        let dir = self.dir.path().join(node.to_string());
        let mut child = Child::spawn(&[&dir.display(), &self.proxies[node].address, &founds]);
        self.proxies[node].lead_to(child.hear().expect("the node starts").parse().unwrap());
        self.children[node] = Some(child);
    }

    fn kill(&mut self, node: usize) {
        self.proxies[node].lead_nowhere();
        self.children[node].take().unwrap().kill();
    }

    fn signal(&self, node: usize, signal: &str) {
        let command = format!(
            "kill -{signal} {}",
            self.children[node].as_ref().unwrap().id()
        );
        assert!(
            Command::new("sh")
                .args(["-c", &command])
                .status()
                .unwrap()
                .success()
        );
    }

    /// It does not go through the proxy.
    fn status(&self, node: usize) -> Status {
        wait(
            self.cluster
                .status(&self.proxies[node].target().to_string()),
        )
        .unwrap()
    }

    /// All three must be running.
    fn leader(&self) -> usize {
        let mut found = None;
        eventually("there is a leader", || {
            let all = (0..3).map(|node| (node, self.status(node)));
            found = all
                .filter(|(_, it)| it.role == Role::Leader)
                .max_by_key(|(_, it)| it.term);
            found.is_some()
        });
        found.unwrap().0
    }

    /// Cuts a node off from the other two. Clients still reach it.
    fn isolate(&self, victim: usize) {
        let ids = [0, 1, 2].map(|node| self.status(node).id);
        for (node, proxy) in self.proxies.iter().enumerate() {
            let nodes = if node == victim {
                ids.to_vec()
            } else {
                vec![ids[victim]]
            };
            proxy.set(Faults {
                nodes,
                ..Faults::default()
            });
        }
    }

    fn heal(&self) {
        self.proxies
            .iter()
            .for_each(|proxy| proxy.set(Faults::default()));
    }
}

#[derive(Default)]
struct Load {
    clock: AtomicI64,
    done: [AtomicU64; CLIENTS as usize],
    is_over: AtomicBool,
}

impl Load {
    /// Calls at random until it is over. No call may fail: each is retried until it is answered.
    fn run(&self, bank: &Client<PBank>, id: u32) -> Vec<Operation<Counter>> {
        let mut rng = fastrand::Rng::with_seed(pronto_testkit::seed() + u64::from(id));
        let calls = (0..1_000_000)
            .take_while(|_| !self.is_over.load(SeqCst))
            .map(|_| {
                // The last client only reads, so it stays with a deposed leader for as long as that answers.
                let amount = if id == CLIENTS - 1 || rng.u8(..4) == 0 {
                    0
                } else {
                    rng.u64(1..1000)
                };
                let (account, call_time) =
                    (rng.usize(..ACCOUNTS.len()), self.clock.fetch_add(1, SeqCst));
                let reply = if amount == 0 {
                    bank.balance(ACCOUNTS[account])
                } else {
                    bank.deposit(ACCOUNTS[account], amount)
                };
                let op = Seen {
                    account,
                    amount,
                    balance: wait(reply).unwrap(),
                };
                let return_time = self.clock.fetch_add(1, SeqCst);
                self.done[id as usize].fetch_add(1, SeqCst);
                std::thread::sleep(Duration::from_millis(rng.u64(..4)));
                Operation {
                    client_id: Some(id),
                    call_time,
                    return_time,
                    op,
                    metadata: None,
                }
            });
        calls.collect()
    }

    /// Waits until each client has had `calls` more answers.
    fn advances(&self, calls: u64) {
        let goals = self.done.each_ref().map(|done| done.load(SeqCst) + calls);
        for (done, goal) in self.done.iter().zip(goals) {
            eventually("calls are answered", || done.load(SeqCst) >= goal);
        }
    }
}

/// Ends the load when the faults end, even by a panic.
struct Ender<'a>(&'a Load);

impl Drop for Ender<'_> {
    fn drop(&mut self) {
        self.0.is_over.store(true, SeqCst);
    }
}

fn inject_each_fault(nodes: &mut Processes, load: &Load) {
    let leader = nodes.leader();
    nodes.kill(leader);
    load.advances(10);
    // Until the log that it lacks is purged, so that it comes back by a snapshot.
    let survivors = [1, 2].map(|next| (leader + next) % 3);
    let goal = nodes.status(survivors[0]).applied + 150;
    eventually("the log is purged", || {
        survivors
            .iter()
            .all(|&node| nodes.status(node).checkpoint > goal)
    });
    nodes.spawn(leader, false);
    load.advances(10);

    for victim in [nodes.leader(), (nodes.leader() + 1) % 3] {
        nodes.isolate(victim);
        load.advances(20);
        nodes.heal();
        load.advances(10);
    }

    let leader = nodes.leader();
    nodes.signal(leader, "STOP");
    load.advances(20);
    nodes.signal(leader, "CONT");
    load.advances(10);

    // Calls are applied and their answers lost, and the retries meet a cluster that has restarted.
    let before = nodes.status(nodes.leader()).applied;
    nodes.proxies.iter().for_each(|proxy| {
        proxy.set(Faults {
            replies: true,
            ..Faults::default()
        })
    });
    let is_applied = |node: usize| nodes.status(node).applied > before + 8;
    eventually("unanswered calls are applied", || (0..3).any(is_applied));
    (0..3).for_each(|node| nodes.kill(node));
    nodes.heal();
    (0..3).for_each(|node| nodes.spawn(node, false));
    load.advances(10);
}

#[test]
fn histories_are_linearizable_and_replicas_end_equal_under_every_fault() {
    if let Some(role) = child_role() {
        return run_node(&role);
    }
    let (mut nodes, load) = (Processes::new(), &Load::default());
    let mut history: Vec<_> = std::thread::scope(|scope| {
        let clients = (0..CLIENTS).map(|id| (nodes.cluster.client::<PBank>(), id));
        let clients: Vec<_> = clients
            .map(|(bank, id)| scope.spawn(move || load.run(&bank, id)))
            .collect();
        let ender = Ender(load);
        (0..rounds(1)).for_each(|_| inject_each_fault(&mut nodes, load));
        drop(ender);
        clients
            .into_iter()
            .flat_map(|client| client.join().unwrap())
            .collect()
    });
    assert!(
        check_operations(&history),
        "the history is not linearizable"
    );

    let mut accounts = BTreeMap::new();
    for Operation { op, .. } in &history {
        *accounts.entry(ACCOUNTS[op.account].to_owned()).or_default() += op.amount;
    }
    let expected = Bank {
        accounts,
        draws: Vec::new(),
    };
    nodes
        .proxies
        .iter()
        .for_each(|proxy| comes_to_hold(&proxy.address, &expected));

    history
        .iter_mut()
        .rfind(|it| it.op.amount == 0)
        .unwrap()
        .op
        .balance = 0;
    assert!(
        !check_operations(&history),
        "the checker misses a stale read"
    );
}

#[test]
fn a_leader_that_is_cut_off_serves_only_stale_reads() {
    if let Some(role) = child_role() {
        return run_node(&role);
    }
    let nodes = Processes::new();
    let bank = nodes.cluster.client::<PBank>();
    wait(bank.deposit("a", 1)).unwrap();
    nodes
        .proxies
        .iter()
        .for_each(|proxy| comes_to_hold(&proxy.address, &wait(bank.copy()).unwrap()));
    let ids: Vec<_> = (0..3).map(|node| nodes.status(node).id).collect();
    nodes.proxies.iter().for_each(|proxy| {
        proxy.set(Faults {
            nodes: ids.clone(),
            ..Faults::default()
        })
    });

    let (hasty, began) = (
        nodes
            .cluster
            .clone()
            .timeout(Duration::from_millis(700))
            .client::<PBank>(),
        Instant::now(),
    );
    assert!(matches!(
        wait(hasty.balance("a")),
        Err(Error::Unavailable { .. })
    ));
    assert!(matches!(
        wait(hasty.deposit("b", 1)),
        Err(Error::Unavailable { .. } | Error::InDoubt { .. })
    ));
    assert!(
        began.elapsed() >= Duration::from_millis(1400),
        "it gave up early"
    );
    assert_eq!(wait(bank.stale().balance("a")).unwrap(), 1);

    nodes.heal();
    assert_eq!(wait(bank.deposit("a", 1)).unwrap(), 2);
}
