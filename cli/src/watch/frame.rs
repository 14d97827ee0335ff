//! The rows on the screen, marked by how they differ from those before.
//!
//! ```text
//!    region | sum
//!   --------+-----
//! ~  north  |  43
//! +  south  |   5
//! -  west   |   9
//! ```

use console::{Style, truncate_str};

use crate::Result;
use crate::connection::Table;
use crate::output::Grid;

#[derive(Clone, PartialEq)]
pub struct Frame {
    /// The names of the columns, and whether each holds numbers.
    columns: Vec<(String, bool)>,
    key: Vec<usize>,
    rows: Vec<Vec<String>>,
    /// The rows of the whole relation.
    pub count: u64,
    /// How many there was room for.
    pub most: usize,
}

/// A mark, a row, and what that was if it has changed.
type Marked<'a> = (char, &'a [String], Option<&'a [String]>);

impl Frame {
    pub fn new(table: Table, key: Vec<usize>, count: u64, most: usize) -> Result<Self> {
        let columns = Grid::columns(&table);
        let rows = table.rows.map(|row| Ok(Grid::cells(&row?))).collect::<Result<_>>()?;
        Ok(Self { columns, key, rows, count, most })
    }

    fn is_whole(&self) -> bool {
        self.rows.len() as u64 == self.count
    }

    /// Its rows, and then the rows that have gone, while there is room.
    /// Where only the first rows are shown, one that comes or goes may just have moved, so it has no mark.
    fn marked<'a>(&'a self, earlier: &'a Self) -> Vec<Marked<'a>> {
        let mut left =
            Vec::from_iter(earlier.rows.iter().filter(|_| earlier.columns == self.columns));
        let is_same = |a: &[String], b: &[String]| match self.key[..] {
            [] => a == b,
            _ => self.key.iter().all(|&at| a[at] == b[at]),
        };
        let mark = |row: &'a Vec<String>| {
            let was = left.iter().position(|old| is_same(old, row)).map(|at| &left.remove(at)[..]);
            match was {
                None if earlier.is_whole() => ('+', &row[..], None),
                Some(was) if was != row => ('~', &row[..], Some(was)),
                _ => (' ', &row[..], None),
            }
        };
        let mut lines = Vec::from_iter(self.rows.iter().map(mark));
        lines.extend(left.iter().filter(|_| self.is_whole()).map(|row| ('-', &row[..], None)));
        lines.truncate(self.most);
        lines
    }

    /// Its lines. With the `width` of a terminal they are cut to that, and have colours.
    pub fn draw(&self, title: &str, earlier: &Self, width: Option<usize>) -> Vec<String> {
        let marked = self.marked(earlier);
        let grid = Grid::new(&self.columns, marked.iter().map(|&(_, row, _)| row));
        let mut lines = vec![title.into(), String::new()];
        lines.extend(grid.header().map(|line| format!("  {line}")));
        for (mark, row, was) in marked {
            let style = match (mark, width) {
                (_, None) | (' ', _) => Style::new(),
                ('+', _) => Style::new().green(),
                ('-', _) => Style::new().red(),
                _ => Style::new().yellow(),
            };
            let paint = |column: usize, text: String| match was {
                Some(was) if was[column] == row[column] => text,
                _ => style.apply_to(text).to_string(),
            };
            lines.push(format!("{} {}", style.apply_to(mark), grid.line(row, paint)));
        }
        let cut =
            |line: String| width.map_or(line.clone(), |it| truncate_str(&line, it, "…").into());
        lines.into_iter().map(cut).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::Frame;

    fn frame(key: &[usize], count: u64, rows: &[[&str; 2]]) -> Frame {
        let columns = vec![("k".into(), false), ("n".into(), true)];
        let rows = rows.iter().map(|row| row.map(String::from).into()).collect();
        Frame { columns, key: key.into(), rows, count, most: 9 }
    }

    fn marks(earlier: &Frame, later: &Frame) -> String {
        later.marked(earlier).iter().map(|(mark, row, _)| format!("{mark}{}", row[0])).collect()
    }

    #[test]
    fn rows_are_marked_by_their_key_or_else_by_all_their_values() {
        let [old, new] =
            [[["a", "1"], ["b", "2"], ["b", "2"]], [["a", "5"], ["b", "2"], ["c", "1"]]];
        assert_eq!(marks(&frame(&[0], 2, &old[..2]), &frame(&[0], 3, &new)), "~a b+c");
        assert_eq!(marks(&frame(&[], 3, &old), &frame(&[], 3, &new)), "+a b+c-a-b");
    }

    #[test]
    fn a_row_that_may_only_have_crossed_the_edge_of_the_screen_has_no_mark() {
        let (old, new) = ([["a", "1"], ["b", "2"]], [["a", "5"], ["c", "1"]]);
        assert_eq!(marks(&frame(&[0], 7, &old), &frame(&[0], 7, &new)), "~a c");
    }
}
