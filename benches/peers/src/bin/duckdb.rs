//! DuckDB's own program, which must be on the `PATH`, with a database file that it has loaded.
//!
//! The clock starts once the program has opened the file and answered a query of nothing.

use std::hash::{Hash, Hasher};
use std::io::{BufRead, BufReader, Lines, Write};
use std::path::Path;
use std::process::{Child, ChildStdout, Command, Stdio};
use std::time::Instant;

use freshet_workloads::flights::{self, COPIES, QUERIES, TABLES, Year};
use freshet_workloads::{Job, Measure, Meter, Result, Work};

fn main() -> Result<()> {
    freshet_workloads::serve(|job| {
        let Work::Flights(query) = job.work else { return job.refuse() };
        let year = Year::read()?;
        job.load_once(|| load(job, &year))?;
        let (meter, mut shell) = (Meter::start()?, Shell::open(job)?);
        shell.run("SELECT 1")?;
        let start = Instant::now();
        let found = shell.run(QUERIES[query].1)?.into_iter().map(Fields).collect();
        let measure = meter.finish(1, start.elapsed(), found, year.expected(query)?)?;
        let peak_bytes = Meter::peak_of(&shell.child.id().to_string())?;
        shell.close().map(|()| Measure { peak_bytes, ..measure })
    })
}

fn load(job: &Job, year: &Year) -> Result<()> {
    let (csv, mut shell) = (job.folder.join("flights.csv"), Shell::open(job)?);
    year.write(COPIES, &csv)?;
    shell.run(&TABLES.join(";"))?;
    for (table, file) in [("flights", &csv), ("planes", &flights::planes()?)] {
        shell.run(&format!("COPY {table} FROM {} (HEADER, NULLSTR 'NA')", quoted(file)))?;
    }
    shell.close()?;
    Ok(std::fs::remove_file(csv)?)
}

fn quoted(path: &Path) -> String {
    format!("'{}'", path.to_string_lossy().replace('\'', "''"))
}

/// A row as it is printed. No text in these results looks like a number.
struct Fields(String);

impl Hash for Fields {
    fn hash<H: Hasher>(&self, state: &mut H) {
        for field in self.0.split('|') {
            match field.parse::<i64>() {
                Ok(number) => number.hash(state),
                Err(_) => field.hash(state),
            }
        }
    }
}

struct Shell {
    child: Child,
    output: Lines<BufReader<ChildStdout>>,
}

impl Shell {
    fn open(job: &Job) -> Result<Self> {
        let mut command = Command::new("duckdb");
        command.args(["-bail", "-list", "-noheader"]).arg(job.folder.join("flights.duckdb"));
        let child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn();
        let mut child = child.map_err(|cause| format!("cannot run duckdb: {cause}"))?;
        let output = BufReader::new(child.stdout.take().expect("it is piped")).lines();
        Ok(Self { child, output })
    }

    fn run(&mut self, sql: &str) -> Result<Vec<String>> {
        const END: &str = "end-of-rows";
        writeln!(self.child.stdin.as_mut().expect("it is piped"), "{sql};\n.print {END}")?;
        let mut rows = Vec::new();
        loop {
            match self.output.next().ok_or("duckdb has failed")?? {
                line if line == END => return Ok(rows),
                line => rows.push(line),
            }
        }
    }

    fn close(mut self) -> Result<()> {
        if self.child.wait()?.success() { Ok(()) } else { Err("duckdb has failed".into()) }
    }
}
