//! The options by which `bench`, `demo` and `simulate` save their results.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use crate::lab::report::{self, LabReport};

#[derive(clap::Args)]
pub struct Output {
    /// Also write the results to this file, as JSON
    #[arg(long, value_name = "FILE")]
    json: Option<PathBuf>,
    /// Also draw the results in this file, as SVG
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
    #[arg(skip)]
    reports: Vec<(String, LabReport)>,
}

impl Output {
    /// Catches a mistyped path before the long run rather than after it.
    pub fn check(&self) -> Result<()> {
        for path in self.json.iter().chain(&self.svg) {
            let dir = std::path::absolute(path)?;
            ensure!(
                dir.parent().is_some_and(Path::is_dir) && !path.is_dir(),
                "cannot write {}; name a file in a directory that exists",
                path.display()
            );
        }
        Ok(())
    }

    /// Prints a report and saves all so far, so that a later failure loses none of them.
    pub fn add(&mut self, name: &str, report: LabReport) -> Result<()> {
        let gap = if self.reports.is_empty() { "" } else { "\n" };
        super::print(&format!("{gap}{}", report.text))?;
        self.reports.push((name.to_owned(), report));
        if let Some(path) = &self.json {
            let reports = self.reports.iter();
            let all: serde_json::Map<_, _> = reports
                .map(|(name, report)| (name.clone(), report.json.clone()))
                .collect();
            save(path, serde_json::to_string(&all)? + "\n")?;
        }
        let panels: Vec<_> = self
            .reports
            .iter()
            .flat_map(|(_, report)| &report.panels)
            .collect();
        match &self.svg {
            Some(_) if panels.is_empty() => eprintln!("{name} has no chart"),
            Some(path) => save(path, report::svg(&panels)?)?,
            None => {}
        }
        Ok(())
    }
}

fn save(path: &Path, text: String) -> Result<()> {
    std::fs::write(path, text).with_context(|| format!("cannot write {}", path.display()))
}
