//! One row of the table: Freshet against the fastest of some rivals.

use std::time::Instant;

use freshet_workloads::{Measure, Result};

use crate::entry::{Entry, Track};

pub struct Contest {
    pub name: String,
    pub ours: Entry,
    pub rivals: Vec<Entry>,
    /// The least ratio of our rate to the rival's that is acceptable.
    pub target: Option<f64>,
    /// The contests of a group are also judged by their geometric mean.
    pub group: Option<Group>,
    /// Whether Freshet must take no more memory than the rival.
    pub bounds_memory: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub struct Group {
    pub name: &'static str,
    pub target: f64,
}

pub struct Outcome {
    pub contest: Contest,
    pub ours: Vec<Measure>,
    /// The fastest rival, and its runs, one for each of ours.
    pub rival: Option<(Entry, Vec<Measure>)>,
}

impl Contest {
    pub fn entries(&self) -> impl Iterator<Item = &Entry> + Clone {
        [&self.ours].into_iter().chain(&self.rivals)
    }

    pub fn mentions(&self, word: &str) -> bool {
        let names = self.rivals.iter().map(|rival| &rival.name).chain([&self.name]);
        names.map(|name| name.to_lowercase()).any(|name| name.contains(&word.to_lowercase()))
    }

    pub fn run(self, track: &Track, rounds: u8) -> Result<Outcome> {
        let (mut ours, mut rival) = (Vec::new(), self.heat(track)?.map(|it| (it, Vec::new())));
        for round in 0..rounds {
            let mut sides = vec![(&self.ours, &mut ours)];
            sides.extend(rival.as_mut().map(|(entry, runs)| (&*entry, runs)));
            if round % 2 == 1 {
                sides.reverse();
            }
            for (entry, runs) in sides {
                runs.extend(track.run(entry, None)?);
            }
        }
        Ok(Outcome { contest: self, ours, rival })
    }

    /// The rival that is fastest in one run. One that takes twice as long as another is stopped.
    fn heat(&self, track: &Track) -> Result<Option<Entry>> {
        if self.rivals.len() < 2 {
            return Ok(self.rivals.first().cloned());
        }
        let mut best = None::<(&Entry, f64, _)>;
        for rival in &self.rivals {
            let start = Instant::now();
            match track.run(rival, best.map(|(.., time)| time * 2))? {
                Some(Measure { rate, .. }) => {
                    eprintln!("    {rival}: {rate:.0} a second");
                    let faster = best.filter(|&(_, most, _)| most > rate);
                    best = faster.or(Some((rival, rate, start.elapsed())));
                }
                None => eprintln!("    {rival}: stopped"),
            }
        }
        Ok(best.map(|(rival, ..)| rival.clone()))
    }
}

impl Outcome {
    /// The lowest, the median and the highest of the rounds' ratios.
    pub fn ratios(&self) -> Option<[f64; 3]> {
        let rounds = self.ours.iter().zip(&self.rival.as_ref()?.1);
        Some(spread(rounds.map(|(ours, theirs)| ours.rate / theirs.rate)))
    }
}

/// The lowest, the median and the highest of one or more figures.
pub fn spread(figures: impl Iterator<Item = f64>) -> [f64; 3] {
    let mut figures = Vec::from_iter(figures);
    figures.sort_by(f64::total_cmp);
    let last = figures.len() - 1;
    [figures[0], figures[last / 2].midpoint(figures[figures.len() / 2]), figures[last]]
}
