//! Ctrl-C, and the signal that asks a process to end.

use std::io;
use std::sync::mpsc;

#[derive(Clone, Copy)]
pub enum Signal {
    Interrupt,
    Terminate,
}

/// From now on, these signals do not end the process, and a thread of their own calls `act` for each.
pub fn on_signal(signals: &[Signal], act: impl Fn() + Clone + Send + 'static) -> io::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build()?;
    for &signal in signals {
        let (mut arrivals, act) = (runtime.block_on(async { listen(signal) })?, act.clone());
        runtime.spawn(async move {
            while arrivals.recv().await.is_some() {
                act();
            }
        });
    }
    let thread = std::thread::Builder::new().name("freshet-signals".into());
    thread.spawn(move || runtime.block_on(std::future::pending::<()>())).map(drop)
}

/// Gets a message for each Ctrl-C or SIGTERM.
pub fn requests_to_end() -> io::Result<mpsc::Receiver<()>> {
    let (request, requests) = mpsc::channel();
    on_signal(&[Signal::Interrupt, Signal::Terminate], move || _ = request.send(()))?;
    Ok(requests)
}

#[cfg(unix)]
fn listen(signal: Signal) -> io::Result<tokio::signal::unix::Signal> {
    use tokio::signal::unix::{self, SignalKind};
    unix::signal(match signal {
        Signal::Interrupt => SignalKind::interrupt(),
        Signal::Terminate => SignalKind::terminate(),
    })
}

/// It has only Ctrl-C.
#[cfg(windows)]
fn listen(_: Signal) -> io::Result<tokio::signal::windows::CtrlC> {
    tokio::signal::windows::ctrl_c()
}
