//! A primary in another process, reached by a function that carries a request there and its answer back.
//!
//! That function may block for as long as a network does. So a thread of its own calls it, and holds
//! nothing of the database.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use flume::{Receiver, RecvTimeoutError, Sender};
use freshet_storage::disk::shipping::{Assembler, Received, Request, decode_answer};
use freshet_storage::disk::{Backup, EncryptionKey, VfsFile};
use freshet_storage::{Commit, ErrorKind, Position, Result, Space, Version, error};
use futures::future::{BoxFuture, Either, select};
use parking_lot::Mutex;

use super::{Primary, consumer_name};
use crate::block_on;

/// After a failure it waits for the first of these, and then twice as long each time, up to the second.
const PAUSES: [Duration; 2] = [Duration::from_millis(100), Duration::from_secs(10)];
/// How long a promotion waits for the primary to hear of it.
const LEAVE_WITHIN: Duration = Duration::from_secs(5);
/// A consumer is locked until the primary notices that its last link has gone.
const UNLOCKED_WITHIN: Duration = Duration::from_secs(5);

type Ask = dyn FnMut(&[u8]) -> io::Result<Vec<u8>> + Send;

/// The way to a primary.
#[derive(Clone)]
pub struct Link(Arc<Mutex<Box<Ask>>>);

/// A seed that is still at the primary.
struct RemoteSeed {
    link: Link,
    size: u64,
    /// The last block that was fetched, and its offset.
    block: Mutex<(u64, Vec<u8>)>,
}

struct Remote {
    answers: Receiver<Result<Vec<u8>>>,
    assembler: Assembler,
    durable: Arc<AtomicU64>,
    /// Takes where to say that it has left. Dropping it ends the thread.
    leave: Sender<Sender<()>>,
}

/// What the thread has.
struct Fetcher {
    link: Link,
    name: String,
    start: Position,
    received: Received,
    durable: Arc<AtomicU64>,
}

impl Link {
    /// After an error, `ask` is called again, and should then reconnect.
    pub fn new(ask: impl FnMut(&[u8]) -> io::Result<Vec<u8>> + Send + 'static) -> Self {
        Self(Arc::new(Mutex::new(Box::new(ask))))
    }

    fn ask(&self, request: Request) -> Result<Vec<u8>> {
        let answer = self.0.lock()(&request.encode()?);
        decode_answer(&answer.map_err(|cause| error!(Io, "cannot ask the primary: {cause}"))?)
    }

    /// See [`Engine::seed`](crate::Engine::seed).
    pub fn seed(&self, key: Option<&EncryptionKey>) -> Result<Backup> {
        let size = self.ask(Request::Seed)?.try_into().map(u64::from_le_bytes);
        let size = size.map_err(|_| error!(Corrupt, "the primary's seed has no size"))?;
        let file = RemoteSeed { link: self.clone(), size, block: Mutex::default() };
        let (backup, link) =
            (Backup::read(Box::new(file), "the primary's copy".as_ref(), key)?, self.clone());
        let start = backup.position();
        Ok(backup.ending_with(move |replica| {
            Fetcher::new(link, &consumer_name(replica), start).follow()
        }))
    }

    /// See [`Engine::serve`](crate::Engine::serve). The primary must be there now, and may go later.
    pub fn follow(
        self,
        name: &str,
        start: Position,
        space: &Arc<Space>,
    ) -> Result<Box<dyn Primary>> {
        let fetcher = Fetcher::new(self, name, start);
        let deadline = Instant::now() + UNLOCKED_WITHIN;
        while let Err(cause) = fetcher.follow() {
            if cause.kind() != ErrorKind::Locked || Instant::now() > deadline {
                return Err(cause);
            }
            std::thread::sleep(PAUSES[0]);
        }
        let ((give, answers), (leave, leaving)) = (flume::bounded(1), flume::bounded(1));
        let durable = fetcher.durable.clone();
        let thread = std::thread::Builder::new().name("freshet-link".into());
        let thread = thread.spawn(move || fetcher.run(&give, &leaving));
        thread.map_err(|cause| error!(Io, "cannot start a thread: {cause}"))?;
        Ok(Box::new(Remote { answers, assembler: Assembler::new(space), durable, leave }))
    }
}

impl Fetcher {
    fn new(link: Link, name: &str, start: Position) -> Self {
        let received = Received { version: start.version(), pieces: 0 };
        Self {
            link,
            name: name.into(),
            start,
            received,
            durable: Arc::new(start.version().0.into()),
        }
    }

    fn durable(&self) -> Version {
        Version(self.durable.load(Ordering::Relaxed))
    }

    fn follow(&self) -> Result<()> {
        let (name, epoch, received) = (self.name.clone(), self.start.epoch(), self.received);
        self.link.ask(Request::Follow { name, epoch, durable: self.durable(), received }).map(drop)
    }

    fn fetch(&mut self, has_failed: bool) -> Result<Vec<u8>> {
        if has_failed {
            self.follow()?;
        }
        let answer = self.link.ask(Request::Next(self.durable()))?;
        self.received.add(&answer).map(|()| answer)
    }

    fn run(mut self, give: &Sender<Result<Vec<u8>>>, leaving: &Receiver<Sender<()>>) {
        use ErrorKind::{Io, Locked, Stopped};
        let mut pause = Duration::ZERO;
        let left = loop {
            match leaving.recv_timeout(pause) {
                Err(RecvTimeoutError::Timeout) => {}
                order => break order.ok(),
            }
            let answer = self.fetch(!pause.is_zero());
            match &answer {
                Ok(pieces) if pieces.is_empty() => pause = Duration::ZERO,
                Err(cause) if matches!(cause.kind(), Io | Locked | Stopped) => {
                    pause = (2 * pause).clamp(PAUSES[0], PAUSES[1]);
                    tracing::warn!(%cause, "the replica will try its primary again");
                }
                _ => {
                    pause = Duration::ZERO;
                    let given = block_on(select(leaving.recv_async(), give.send_async(answer)));
                    if let Either::Left((order, _)) = given {
                        break order.ok();
                    }
                }
            }
        };
        if let Some(_until_it_has_left) = left {
            _ = self.link.ask(Request::Leave);
        }
    }
}

impl Primary for Remote {
    fn next(&mut self) -> BoxFuture<'_, Result<Vec<Arc<Commit>>>> {
        Box::pin(async {
            loop {
                let answer = self.answers.recv_async().await;
                let answer = answer.map_err(|_| error!(Internal, "the link has panicked"))?;
                let commits = self.assembler.add(&answer?)?;
                if !commits.is_empty() {
                    return Ok(commits);
                }
            }
        })
    }

    fn acknowledge(&self, version: Version) -> BoxFuture<'_, Result<()>> {
        self.durable.store(version.0, Ordering::Relaxed);
        Box::pin(async { Ok(()) })
    }

    fn leave(&self) -> BoxFuture<'_, Result<()>> {
        let (left, has_left) = flume::bounded(1);
        _ = self.leave.try_send(left);
        _ = has_left.recv_timeout(LEAVE_WITHIN);
        Box::pin(async { Ok(()) })
    }
}

impl VfsFile for RemoteSeed {
    fn size(&self) -> io::Result<u64> {
        Ok(self.size)
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let (start, block) = &mut *self.block.lock();
        if offset < *start || offset + buffer.len() as u64 > *start + block.len() as u64 {
            (*start, *block) = (offset, Vec::new());
            while block.len() < buffer.len() {
                let more = self.link.ask(Request::Read(offset + block.len() as u64));
                let more = Some(more.map_err(io::Error::other)?).filter(|it| !it.is_empty());
                block.extend(more.ok_or(io::ErrorKind::UnexpectedEof)?);
            }
        }
        buffer.copy_from_slice(&block[(offset - *start) as usize..][..buffer.len()]);
        Ok(())
    }

    fn write_at(&mut self, _: u64, _: &[u8]) -> io::Result<()> {
        Err(io::ErrorKind::ReadOnlyFilesystem.into())
    }

    fn truncate(&mut self, _: u64) -> io::Result<()> {
        Err(io::ErrorKind::ReadOnlyFilesystem.into())
    }

    fn sync(&mut self) -> io::Result<()> {
        Ok(())
    }
}
