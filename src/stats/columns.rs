//! Lines up rows of text for a terminal.

use std::fmt;

use unicode_width::UnicodeWidthStr;

use crate::config::printable;

/// A plain table. Every cell is made printable, so names can go in as they are.
pub struct Columns {
    flush_right: Vec<bool>,
    rows: Vec<Vec<String>>,
}

impl Columns {
    /// A heading that starts with `>` has its column flush right.
    pub fn new(headings: &[&str]) -> Self {
        Self {
            flush_right: headings
                .iter()
                .map(|heading| heading.starts_with('>'))
                .collect(),
            rows: vec![
                headings
                    .iter()
                    .map(|heading| heading.trim_start_matches('>').into())
                    .collect(),
            ],
        }
    }

    pub fn row(&mut self, cells: impl IntoIterator<Item = String>) {
        self.rows.push(cells.into_iter().map(printable).collect());
    }

    /// Leaves out the columns that have nothing but a heading.
    pub fn without_empty(mut self) -> Self {
        for column in (0..self.flush_right.len()).rev() {
            let is_empty = |row: &Vec<String>| row.get(column).is_none_or(String::is_empty);
            if self.rows[1..].iter().all(is_empty) {
                self.flush_right.remove(column);
                for row in self.rows.iter_mut().filter(|row| column < row.len()) {
                    row.remove(column);
                }
            }
        }
        self
    }
}

impl fmt::Display for Columns {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut widths = vec![0; self.flush_right.len()];
        for row in &self.rows {
            for (width, cell) in widths.iter_mut().zip(row) {
                *width = cell.width().max(*width);
            }
        }
        // Padding the last column would cost as much as its longest cell in every row.
        if let (Some(last), Some(false)) = (widths.last_mut(), self.flush_right.last()) {
            *last = 0;
        }
        for row in &self.rows {
            let cells =
                row.iter()
                    .zip(&widths)
                    .zip(&self.flush_right)
                    .map(|((cell, width), right)| {
                        let padding = " ".repeat(width.saturating_sub(cell.width()));
                        if *right {
                            padding + cell
                        } else {
                            format!("{cell}{padding}")
                        }
                    });
            writeln!(out, "{}", cells.collect::<Vec<_>>().join("  ").trim_end())?;
        }
        Ok(())
    }
}
