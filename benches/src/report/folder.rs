//! Writes a measure's files: its tables, its charts, and as CSV its targets and every sample.

use std::fs;
use std::path::Path;

use anyhow::Result;

use super::Section;

/// The folder for charts, beside the Markdown that shows them.
pub const CHARTS: &str = "charts";

pub fn write(section: &Section, dir: &Path) -> Result<()> {
    write_charts(section, dir)?;
    let path = |ending| dir.join(format!("{}{ending}", section.run.measure));
    fs::write(path(".md"), section.markdown(Some(CHARTS)) + "\n")?;
    write_samples(section, &path("-samples.csv"))?;
    write_targets(section, &path("-targets.csv"))
}

pub fn write_charts(section: &Section, dir: &Path) -> Result<()> {
    fs::create_dir_all(dir.join(CHARTS))?;
    for chart in &section.charts {
        fs::write(dir.join(CHARTS).join(chart.file()), chart.to_string())?;
    }
    Ok(())
}

fn write_samples(section: &Section, path: &Path) -> Result<()> {
    let mut csv = csv::Writer::from_path(path)?;
    csv.write_record(["case", "contender", "round", "phase", "metric", "value"])?;
    for race in &section.races {
        for contender in &race.contenders {
            for (round, sample) in (1..).zip(&contender.samples) {
                for (phase, metric, value) in &sample.0 {
                    csv.serialize((
                        &race.name,
                        &contender.name,
                        round,
                        phase,
                        metric.heading(),
                        value,
                    ))?;
                }
            }
        }
    }
    Ok(csv.flush()?)
}

fn write_targets(section: &Section, path: &Path) -> Result<()> {
    let mut csv = csv::Writer::from_path(path)?;
    csv.write_record(["ratio", "measured", "lowest", "highest", "target", "result"])?;
    for target in &section.targets {
        let (value, (low, high)) = (target.measured.value, target.measured.spread());
        csv.serialize((
            &target.name,
            value,
            low,
            high,
            target.bound.to_string(),
            target.verdict(),
        ))?;
    }
    Ok(csv.flush()?)
}
