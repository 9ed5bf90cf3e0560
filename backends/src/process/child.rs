//! A child process whose every line, in or out, has a time limit.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::path::Path;
use std::process::{self, ExitStatus, Stdio};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender, SyncSender};
use std::thread;
use std::time::{Duration, Instant};

use darkhole_core::{Error, Result};

/// The least time that a program is given to exit once its input is closed.
const TIME_TO_LEAVE: Duration = Duration::from_secs(2);
/// How often a silent program is polled, to see whether it has failed.
const TIME_BETWEEN_LOOKS: Duration = Duration::from_millis(250);
/// A program that has missed one time limit gets no longer than this for later requests.
const TIME_ONCE_LATE: Duration = Duration::from_secs(2);

enum Line {
    Whole(Vec<u8>),
    TooLong(usize),
}

pub(super) struct Child {
    process: process::Child,
    name: String,
    requests: Option<Sender<String>>,
    lines: Receiver<Line>,
    /// Requests without a reply yet. Late replies are dropped, never taken for a newer request's.
    unanswered: usize,
}

impl Child {
    pub fn start(command: &[String], folder: &Path, longest_line: usize) -> Result<Self> {
        let cannot_start = |cause: io::Error| {
            Error::device(format!("cannot start `{}` in {}: {cause}", command[0], folder.display()))
                .advise("check `backend.command`: the program and each argument are strings of their own")
        };
        let mut launch = crate::launch::command(command, folder).map_err(cannot_start)?;
        launch.stdin(Stdio::piped()).stdout(Stdio::piped());
        group::isolate(&mut launch);
        let mut process = launch.spawn().map_err(cannot_start)?;

        let (requests, to_write) = mpsc::channel::<String>();
        let (read, lines) = mpsc::sync_channel(1);
        if let (Some(mut input), Some(output)) = (process.stdin.take(), process.stdout.take()) {
            thread::spawn(move || to_write.iter().try_for_each(|line| input.write_all(line.as_bytes())));
            thread::spawn(move || read_lines(BufReader::new(output), longest_line, &read));
        }
        Ok(Self { process, name: command.join(" "), requests: Some(requests), lines, unanswered: 0 })
    }

    /// Sends one line and returns the line that answers it.
    pub fn exchange(&mut self, operation: &str, request: String, timeout: Duration) -> Result<Vec<u8>> {
        let timeout = if self.unanswered > 0 { timeout.min(TIME_ONCE_LATE) } else { timeout };
        let deadline = Instant::now() + timeout;
        if let Some(requests) = &self.requests {
            // A program that has gone shows as the end of its output, below.
            requests.send(request + "\n").ok();
        }
        self.unanswered += 1;
        loop {
            // A program's output stays open after it has failed, if something that it started has a copy.
            let has_failed = matches!(self.process.try_wait(), Ok(Some(status)) if !status.success());
            match self.lines.recv_timeout(deadline.saturating_duration_since(Instant::now()).min(TIME_BETWEEN_LOOKS)) {
                Ok(Line::Whole(line)) => {
                    self.unanswered -= 1;
                    if self.unanswered == 0 {
                        return Ok(line);
                    }
                }
                Ok(Line::TooLong(limit)) => {
                    return Err(Error::device(format!(
                        "the bench's reply to `{operation}` is over {limit} bytes long"
                    ))
                    .advise("end each reply with a newline, and make `camera.size` match the bench"));
                }
                Err(RecvTimeoutError::Timeout) if has_failed => return Err(self.gone(operation)),
                Err(RecvTimeoutError::Timeout) if Instant::now() < deadline => {}
                Err(RecvTimeoutError::Timeout) => {
                    let setting = if operation == "hello" { "start_timeout_s" } else { "timeout_s" };
                    let seconds = timeout.as_secs_f64();
                    return Err(Error::device(format!("the bench did not answer `{operation}` within {seconds} s"))
                        .advise(format!(
                            "have it flush its output after each line, or raise `backend.{setting}` if it is just slow"
                        )));
                }
                Err(RecvTimeoutError::Disconnected) => return Err(self.gone(operation)),
            }
        }
    }

    /// Closes the program's input and waits for it to exit. Returns whether it succeeded.
    pub fn finish(&mut self, patience: Duration) -> bool {
        self.requests = None;
        let status = self.wait(patience.max(TIME_TO_LEAVE));
        if status.is_none() {
            group::kill(&mut self.process);
            self.wait(TIME_TO_LEAVE);
        }
        status.is_some_and(|status| status.success())
    }

    fn gone(&mut self, operation: &str) -> Error {
        let how =
            self.wait(TIME_ONCE_LATE).map_or("closed its output".to_owned(), |status| format!("ended ({status})"));
        Error::device(format!("the bench `{}` {how} before it answered `{operation}`", self.name))
            .advise("its own messages, if any, are above")
    }

    fn wait(&mut self, patience: Duration) -> Option<ExitStatus> {
        let deadline = Instant::now() + patience;
        loop {
            match self.process.try_wait() {
                Ok(None) if Instant::now() < deadline => thread::sleep(Duration::from_millis(2)),
                status => return status.ok().flatten(),
            }
        }
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        self.finish(Duration::ZERO);
    }
}

/// Passes on each line that is not blank, until the output ends or a line is too long.
fn read_lines(mut output: impl BufRead, longest_line: usize, lines: &SyncSender<Line>) {
    loop {
        let mut line = Vec::new();
        match output.by_ref().take(longest_line as u64 + 1).read_until(b'\n', &mut line) {
            Ok(0) | Err(_) => return,
            Ok(length) if length > longest_line => return drop(lines.send(Line::TooLong(longest_line))),
            Ok(_) if line.trim_ascii().is_empty() => {}
            Ok(_) => {
                if lines.send(Line::Whole(line)).is_err() {
                    return;
                }
            }
        }
    }
}

/// The terminal sends Ctrl-C to a whole process group. In a group of its own, the bench lives on
/// to be given a safe shape.
#[cfg(unix)]
mod group {
    #![allow(unsafe_code)]

    use std::os::unix::process::CommandExt;
    use std::process::{Child, Command};

    pub fn isolate(launch: &mut Command) {
        launch.process_group(0);
    }

    /// Ends a child that has not been waited for, with whatever it started.
    pub fn kill(child: &mut Child) {
        if let (Ok(None), Ok(leader)) = (child.try_wait(), libc::pid_t::try_from(child.id())) {
            // SAFETY: `killpg` takes no pointer, and the group's number cannot have been reused
            // while its leader is our unreaped child.
            unsafe { libc::killpg(leader, libc::SIGKILL) };
        }
        child.kill().ok();
    }
}

#[cfg(windows)]
mod group {
    use std::os::windows::process::CommandExt;
    use std::process::{Child, Command};

    const CREATE_NEW_PROCESS_GROUP: u32 = 0x200;

    pub fn isolate(launch: &mut Command) {
        launch.creation_flags(CREATE_NEW_PROCESS_GROUP);
    }

    /// Ends a child with whatever it started, such as the interpreter behind a `.bat` file or a launcher.
    pub fn kill(child: &mut Child) {
        if let Ok(None) = child.try_wait() {
            Command::new("taskkill").args(["/T", "/F", "/PID", &child.id().to_string()]).output().ok();
        }
        child.kill().ok();
    }
}
