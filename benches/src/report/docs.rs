//! Rewrites the marked places of `docs/performance.md`, and leaves the rest of the page alone.

use std::fs;
use std::ops::Range;
use std::path::Path;

use anyhow::{Context, Result};

use super::{Section, folder};
use crate::measures;

pub const PAGE: &str = "performance.md";
const SUMMARY: &str = "targets";

pub fn update(section: &Section, docs: &Path) -> Result<()> {
    let path = docs.join(PAGE);
    let page =
        fs::read_to_string(&path).with_context(|| format!("cannot read {}", path.display()))?;
    fs::write(path, updated(page, section)?)?;
    folder::write_charts(section, docs)
}

fn updated(mut page: String, section: &Section) -> Result<String> {
    let old = &page[place(&page, SUMMARY)?];
    let rows = measures::ALL.iter().flat_map(|measure| {
        if measure.name == section.measure {
            return section.summary();
        }
        let start = format!("| `{}` |", measure.name);
        old.lines()
            .filter(|line| line.starts_with(&start))
            .map(str::to_owned)
            .collect()
    });
    let (summary, tables) = (super::summary(rows), section.markdown(Some(folder::CHARTS)));
    for (name, text) in [(SUMMARY, summary), (section.measure, tables)] {
        page.replace_range(place(&page, name)?, &format!("\n\n{text}\n\n"));
    }
    Ok(page)
}

/// What lies between the two marks of `name`.
fn place(page: &str, name: &str) -> Result<Range<usize>> {
    let (opening, closing) = (
        format!("<!-- bench:{name} -->"),
        format!("<!-- /bench:{name} -->"),
    );
    let lacks = |mark| format!("{PAGE} lacks the mark {mark}");
    let start = page.find(&opening).with_context(|| lacks(&opening))? + opening.len();
    Ok(start
        ..start
            + page[start..]
                .find(&closing)
                .with_context(|| lacks(&closing))?)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::figure::Figure;
    use crate::report::Bound;

    fn section(measure: &'static str, ratio: f64) -> Section {
        let mut section = Section::new(measure, String::new());
        section.target("a ÷ b", Figure::median(vec![ratio]), Bound::AtMost(2.0));
        section
    }

    #[test]
    fn each_measure_rewrites_its_own_place_and_rows_of_the_real_page() -> Result<()> {
        let mut page = fs::read_to_string(crate::workspace().join("docs").join(PAGE))?;
        for measure in measures::ALL {
            page = updated(page, &section(measure.name, 7777.0))?;
        }
        assert_eq!(page.matches("7777").count(), 2 * measures::ALL.len());
        let rewritten = updated(page.clone(), &section("lookup", 8888.0))?;
        assert_eq!(rewritten.matches("8888").count(), 2);
        assert_eq!(rewritten.replace("8888", "7777"), page);
        assert!(updated(page, &section("unmarked", 1.0)).is_err());
        Ok(())
    }
}
