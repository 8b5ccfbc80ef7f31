//! Shows that the simulator sees bugs: each sync and fence in turn is made to do nothing.
//!
//! The sites are those that the tours reach, so a new one is tried without being listed here.
//! That the tours pass with nothing removed is shown in `crashes`.

use std::collections::BTreeMap;

use anyhow::Result;
use pronto_testkit::sim::Site;

use crate::check::Checker;
use crate::run::Run;
use crate::script::{Script, tours};
use crate::tap::Draw;

const ATTEMPTS: u64 = 40;

/// The failure that ignoring `site` leads to, if one is found.
fn hunt(site: Site, scripts: &[&Script]) -> Option<anyhow::Error> {
    (0..ATTEMPTS)
        .zip(scripts.iter().cycle())
        .find_map(|(seed, script)| {
            let mut run = Run::new(script.setup, Draw::AfterOmission, seed);
            run.disk.ignore(site);
            let played = run.play(&script.acts);
            played
                .and_then(|()| Checker::shallow().judge_all(run.into_crashes(), seed))
                .err()
        })
}

#[test]
fn every_sync_and_fence_is_missed_when_it_is_removed() -> Result<()> {
    let (tours, mut sites) = (tours(), BTreeMap::<Site, Vec<&Script>>::new());
    for tour in &tours {
        let mut run = Run::new(tour.setup, Draw::Nothing, 0);
        run.play(&tour.acts)?;
        run.disk
            .sites()
            .into_iter()
            .for_each(|site| sites.entry(site).or_default().push(tour));
    }
    assert!(sites.len() >= 20, "the tours reach only {:?}", sites.keys());
    let survives = |(site, scripts): &(Site, Vec<&Script>)| {
        let failure = hunt(*site, scripts);
        failure
            .iter()
            .for_each(|failure| println!("{site}: {}", failure.root_cause()));
        failure.is_none()
    };
    let survivors: Vec<_> = sites
        .into_iter()
        .filter(survives)
        .map(|(site, _)| site.to_string())
        .collect();
    assert!(
        survivors.is_empty(),
        "needless, or beyond the simulator's sight: {survivors:#?}"
    );
    Ok(())
}
