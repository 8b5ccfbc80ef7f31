//! Starting, seeding, growing, shrinking and mending a cluster.

use pronto::prelude::*;
use pronto_raft::{Error, Role};
use pronto_testkit::{eventually, files_ending, flip_byte, temp_dir};

use crate::support::*;

fn voters(local: &Local) -> Vec<String> {
    let members = local.status(local.leader()).members;
    members
        .into_iter()
        .filter(|member| member.voter)
        .map(|member| member.address)
        .collect()
}

#[test]
fn a_cluster_is_seeded_from_a_store_and_a_stopped_node_is_one_again() {
    let store = Store::in_memory().unwrap();
    let source: PBank = store.get_or_create("bank").unwrap();
    (0..2000).for_each(|at| _ = source.deposit(&format!("account {at}"), at).unwrap());
    let mut local = Local::new(3, &source.read().unwrap());
    assert_eq!(local.settled(), *source.read().unwrap());

    wait(local.cluster().client::<PBank>().deposit("late", 1)).unwrap();
    let state = local.settled();
    eventually("it has applied its whole log", || {
        let leader = local.status(local.leader());
        leader
            .members
            .iter()
            .all(|it| it.entries == Some(local.status(2).applied))
    });
    (0..3).rev().for_each(|node| local.stop(node));
    let copy = Store::options().read_only(true).open(local.dir(2)).unwrap();
    assert_eq!(
        *copy.get_object::<PBank>("replica").unwrap().read().unwrap(),
        state
    );
    assert!(
        Store::open(local.dir(2))
            .unwrap()
            .get_object::<PBank>("replica")
            .is_err()
    );
}

#[test]
fn nodes_are_removed_down_to_the_last_the_leader_included() {
    let mut local = Local::new(3, &Bank::default());
    let (cluster, bank) = (local.cluster(), local.cluster().client::<PBank>());
    for left in [2, 1] {
        let leader = local.leader();
        wait(cluster.remove(&local.addresses[leader])).unwrap();
        assert_eq!(wait(bank.deposit("a", 1)).unwrap(), 3 - left as u64);
        local.stop(leader);
        eventually("it is no member", || voters(&local).len() == left);
    }
    let last = &local.addresses[local.leader()];
    assert!(matches!(
        wait(cluster.remove(last)),
        Err(Error::Refused { .. })
    ));

    let back = (local.leader() + 1) % 3;
    local.start(back);
    wait(cluster.add(&local.addresses[back])).unwrap();
    assert_eq!((local.settled().balance("a"), voters(&local).len()), (2, 2));
}

#[test]
fn an_emptied_node_has_no_vote_until_it_is_added_again() {
    let mut local = Local::new(3, &Bank::default());
    let bank = local.cluster().client::<PBank>();
    local.stop(2);
    wait(bank.deposit("a", 5)).unwrap();
    // Only node 0 has the deposit now. If node 1 voted for node 2, it would be lost.
    (0..2).for_each(|node| local.stop(node));
    std::fs::remove_dir_all(local.dir(1)).unwrap();
    (1..3).for_each(|node| local.start(node));
    eventually("node 2 is refused a vote", || {
        let problems = local
            .status(2)
            .members
            .into_iter()
            .filter_map(|member| member.problem);
        problems
            .into_iter()
            .any(|problem| problem.contains("add it again"))
    });
    assert_eq!(
        (local.status(1).role, local.status(1).term),
        (Role::Learner, 0)
    );
    assert_ne!(local.status(2).role, Role::Leader);

    local.start(0);
    wait(local.cluster().add(&local.addresses[1])).unwrap();
    assert_eq!(local.settled().balance("a"), 5);
    eventually("it has taken its old place", || {
        local.status(local.leader()).members.len() == 3
    });
    local.stop(0);
    assert_eq!(wait(bank.deposit("a", 1)).unwrap(), 6);
}

#[test]
fn damage_is_mended_from_parity_or_else_refused() {
    let accounts = (0..5000).map(|at| (format!("account {at}"), at)).collect();
    let mut local = Local::new(
        3,
        &Bank {
            accounts,
            draws: Vec::new(),
        },
    );
    let state = local.settled();
    local.stop(1);
    flip_byte(&files_ending(local.dir(1), ".checkpoint")[0], 1000);
    local.start(1);
    comes_to_hold(&local.addresses[1], &state);

    local.stop(1);
    std::fs::remove_file(&files_ending(local.dir(1), ".checkpoint")[0]).unwrap();
    let error = local
        .run(1, |options, dir| options.start::<PBank>(dir, ANY_PORT))
        .unwrap_err();
    assert!(matches!(error, Error::Damaged { .. }), "{error}");
    std::fs::remove_dir_all(local.dir(1)).unwrap();
    local.start(1);
    wait(local.cluster().add(&local.addresses[1])).unwrap();
    assert_eq!(local.settled(), state);
}

#[test]
fn a_lone_survivor_is_recovered_as_a_new_cluster() {
    let mut local = Local::new(2, &Bank::default());
    wait(local.cluster().client::<PBank>().deposit("a", 5)).unwrap();
    (0..2).for_each(|node| local.stop(node));
    local
        .run(1, |options, dir| options.recover::<PBank>(dir, ANY_PORT))
        .unwrap();
    assert_eq!(
        wait(local.cluster().client::<PBank>().deposit("a", 1)).unwrap(),
        6
    );

    local.start(0);
    let error = wait(cluster([&local.addresses[1]]).add(&local.addresses[0])).unwrap_err();
    assert!(error.to_string().contains("another cluster"), "{error}");
}

#[test]
fn a_folder_that_is_not_what_the_call_expects_is_refused() {
    let dir = temp_dir();
    let found = || options().bootstrap::<PBank>(&dir, ANY_PORT, &Bank::default());
    let node = found().unwrap();
    let second = options().start::<PBank>(&dir, ANY_PORT);
    assert!(matches!(
        second,
        Err(Error::Store(pronto::Error::Locked { .. }))
    ));
    node.shutdown().unwrap();
    assert!(
        found()
            .unwrap_err()
            .to_string()
            .contains("already holds a node")
    );

    let dir = temp_dir();
    Store::open(&dir)
        .unwrap()
        .get_or_create::<PBank>("bank")
        .unwrap();
    let error = options().start::<PBank>(&dir, ANY_PORT).unwrap_err();
    assert!(error.to_string().contains("an ordinary store"), "{error}");
}
