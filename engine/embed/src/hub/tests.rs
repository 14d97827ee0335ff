//! Downloads, from a hub of the test's own on the loopback interface.

use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::thread::{self, JoinHandle};

use super::Hub;
use crate::files::{Pinned, REVISION};

const FILE: Pinned = Pinned {
    name: "abc.txt",
    bytes: 3,
    sha256: "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad",
};
const GOOD: &str = "HTTP/1.1 200 OK\r\ncontent-length: 3\r\n\r\nabc";

fn hub(variables: &[(&str, &str)], home: Option<&Path>) -> Hub {
    let variable = |name: &str| variables.iter().find(|it| it.0 == name).map(|it| it.1.into());
    Hub::new(variable, home.map(PathBuf::from))
}

/// Has each of the first requests answered, and gives their first lines.
fn serve(
    home: &Path,
    answers: Vec<impl FnOnce(TcpStream) + Send + 'static>,
) -> (Hub, JoinHandle<Vec<String>>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let endpoint = format!("http://{}/", listener.local_addr().unwrap());
    let server = thread::spawn(move || {
        let mut asked = Vec::new();
        for answer in answers {
            let (stream, _) = listener.accept().unwrap();
            let mut lines = BufReader::new(&stream).lines().map(Result::unwrap);
            asked.extend(lines.next());
            lines.find(String::is_empty);
            answer(stream);
        }
        asked
    });
    (hub(&[("HF_ENDPOINT", &endpoint)], Some(home)), server)
}

fn say(text: &'static str) -> impl FnOnce(TcpStream) + Send {
    |mut stream| stream.write_all(text.as_bytes()).unwrap()
}

/// The error of a download that must fail, and leave nothing behind.
fn failure(hub: &Hub) -> String {
    let error = hub.fetch(&FILE).unwrap_err().to_string();
    assert_eq!(std::fs::read_dir(hub.folder.as_ref().unwrap()).unwrap().count(), 0);
    error
}

#[test]
fn the_cache_is_where_the_hubs_other_clients_have_it() {
    let all =
        [("HF_HUB_CACHE", "/a"), ("HF_HOME", "~/b"), ("XDG_CACHE_HOME", "/c"), ("HF_HOME", "")];
    let caches = ["/a", "/me/b/hub", "/c/huggingface/hub", "/me/.cache/huggingface/hub"];
    for (first, cache) in caches.iter().enumerate() {
        let model = "models--sentence-transformers--all-MiniLM-L6-v2";
        let folder = hub(&all[first..], Some(Path::new("/me"))).folder;
        assert_eq!(folder, Some(format!("{cache}/{model}/snapshots/{REVISION}").into()));
    }
    assert!(hub(&[], None).fetch(&FILE).unwrap_err().to_string().contains("HF_HOME"));
}

#[test]
fn a_file_is_downloaded_once_and_again_if_it_is_damaged() {
    let home = tempfile::tempdir().unwrap();
    let moved =
        "HTTP/1.1 302 Found\r\nlocation: /blob\r\nconnection: close\r\ncontent-length: 0\r\n\r\n";
    let (hub, server) = serve(home.path(), vec![say(moved), say(GOOD), say(GOOD)]);
    assert_eq!(hub.fetch(&FILE).unwrap(), b"abc");
    let path = hub.folder.as_ref().unwrap().join(FILE.name);
    std::fs::write(&path, "abd").unwrap();
    assert_eq!(hub.fetch(&FILE).unwrap(), b"abc");
    let get =
        format!("GET /sentence-transformers/all-MiniLM-L6-v2/resolve/{REVISION}/abc.txt HTTP/1.1");
    assert_eq!(server.join().unwrap(), [&*get, "GET /blob HTTP/1.1", &*get]);
    assert_eq!(hub.fetch(&FILE).unwrap(), b"abc");
    assert_eq!(std::fs::read(path).unwrap(), b"abc");
}

#[test]
fn offline_only_the_cache_is_read() {
    let home = tempfile::tempdir().unwrap();
    let (online, _server) = serve(home.path(), vec![say(GOOD)]);
    let variables = [("HF_HUB_OFFLINE", "TRUE"), ("HF_ENDPOINT", &online.endpoint)];
    let offline = hub(&variables, Some(home.path()));
    let error = offline.fetch(&FILE).unwrap_err().to_string();
    assert!(error.starts_with("HF_HUB_OFFLINE forbids a download"), "{error}");
    online.fetch(&FILE).unwrap();
    assert_eq!(offline.fetch(&FILE).unwrap(), b"abc");
}

#[test]
fn a_bad_answer_is_an_error_and_is_not_kept() {
    for (answer, words) in [
        ("HTTP/1.1 404 Not Found\r\ncontent-length: 0\r\n\r\n", "404"),
        ("HTTP/1.1 200 OK\r\ncontent-length: 3\r\n\r\nabd", FILE.sha256),
        ("HTTP/1.1 200 OK\r\ncontent-length: 4\r\n\r\nabcd", FILE.sha256),
        ("HTTP/1.1 200 OK\r\ncontent-length: 3\r\n\r\na", "cannot download abc.txt"),
        ("", "cannot download abc.txt"),
    ] {
        let home = tempfile::tempdir().unwrap();
        let error = failure(&serve(home.path(), vec![say(answer)]).0);
        assert!(error.contains(words), "{error}");
    }
}

#[test]
fn an_answer_without_end_is_cut_off() {
    let flood = |mut stream: TcpStream| {
        stream.write_all(b"HTTP/1.1 200 OK\r\n\r\n").unwrap();
        while stream.write_all(&[b'a'; 4096]).is_ok() {}
    };
    let home = tempfile::tempdir().unwrap();
    assert!(failure(&serve(home.path(), vec![flood]).0).contains("has 3 bytes"));
}

#[test]
fn a_hub_that_falls_silent_is_given_up() {
    for start in ["", "HTTP/1.1 200 OK\r\ncontent-length: 3\r\n\r\na"] {
        let stall = move |mut stream: TcpStream| {
            _ = stream.write_all(start.as_bytes());
            _ = std::io::copy(&mut stream, &mut std::io::sink());
        };
        let home = tempfile::tempdir().unwrap();
        let endpoint = serve(home.path(), vec![stall]).0.endpoint;
        let variables = [("HF_HUB_DOWNLOAD_TIMEOUT", "1"), ("HF_ENDPOINT", &endpoint)];
        let error = failure(&hub(&variables, Some(home.path())));
        assert!(error.contains("timeout"), "{error}");
    }
}
