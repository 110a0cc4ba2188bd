//! What the keys do.

use ratatui::crossterm::event::{KeyCode, KeyEvent, KeyModifiers};

use super::rows::Selection;

#[derive(Default)]
pub struct Screen {
    pub selection: Selection,
    /// How many lines of the classes are skipped.
    pub scrolled: usize,
    pub is_typing_filter: bool,
}

impl Screen {
    /// Says whether to go on. A page is `page_lines` long.
    pub fn press(&mut self, key: KeyEvent, page_lines: usize) -> bool {
        let (selection, scrolled) = (&mut self.selection, std::mem::take(&mut self.scrolled));
        match (key.code, self.is_typing_filter) {
            (KeyCode::Char('c'), _) if key.modifiers == KeyModifiers::CONTROL => return false,
            (KeyCode::Char(character), true) => selection.filter.push(character),
            (KeyCode::Backspace, true) => _ = selection.filter.pop(),
            (KeyCode::Enter, true) => self.is_typing_filter = false,
            (KeyCode::Esc, is_typing) if is_typing || !selection.filter.is_empty() => {
                selection.filter.clear();
                self.is_typing_filter = false;
            }
            (KeyCode::Char('q') | KeyCode::Esc, _) => return false,
            (KeyCode::Char('/'), _) => {
                selection.filter.clear();
                self.is_typing_filter = true;
            }
            (KeyCode::Char('s'), _) => selection.sort = selection.sort.next(),
            (KeyCode::Char('a'), _) => selection.all ^= true,
            (KeyCode::Char('d') | KeyCode::Enter, _) => selection.details ^= true,
            (KeyCode::Down | KeyCode::Char('j'), _) => self.scrolled = scrolled.saturating_add(1),
            (KeyCode::Up | KeyCode::Char('k'), _) => self.scrolled = scrolled.saturating_sub(1),
            (KeyCode::PageDown, _) => self.scrolled = scrolled.saturating_add(page_lines),
            (KeyCode::PageUp, _) => self.scrolled = scrolled.saturating_sub(page_lines),
            (KeyCode::End, _) => self.scrolled = usize::MAX,
            (KeyCode::Home, _) => {}
            _ => self.scrolled = scrolled,
        }
        true
    }
}
