//! Each link in the README and the manual leads to a file, and to a heading that it has.

use std::fs::{read_dir, read_to_string};
use std::path::{Path, PathBuf};

fn pages(folder: &Path) -> Vec<PathBuf> {
    let paths = read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let paths = paths.flat_map(|path| if path.is_dir() { pages(&path) } else { vec![path] });
    paths.filter(|path| path.extension().is_some_and(|it| it == "md")).collect()
}

/// A page without its blocks of code.
fn prose(page: &Path) -> String {
    read_to_string(page).unwrap().split("\n```").step_by(2).collect()
}

/// The anchor that GitHub gives a heading.
fn anchor(heading: &str) -> String {
    let text = heading.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
    text.chars().filter(|&it| it.is_alphanumeric() || it == '-' || it == '_').collect()
}

fn leads_somewhere(page: &Path, link: &str) -> bool {
    let (file, wanted) = link.split_once('#').unwrap_or((link, ""));
    let target = if file.is_empty() { page.into() } else { page.with_file_name(file) };
    let is_wanted = |line: &str| line.starts_with('#') && anchor(line) == wanted;
    target.exists() && (wanted.is_empty() || prose(&target).lines().any(is_wanted))
}

#[test]
fn no_link_is_broken() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap();
    let (mut links, mut broken) = (0, Vec::new());
    for page in pages(&root.join("docs")).into_iter().chain([root.join("README.md")]) {
        let text = prose(&page);
        let found = text.split("](").skip(1).filter_map(|rest| Some(rest.split_once(')')?.0));
        for link in found.filter(|link| !link.contains("://")) {
            links += 1;
            broken.extend(
                (!leads_somewhere(&page, link)).then(|| format!("{}: {link}", page.display())),
            );
        }
    }
    assert!(links > 200, "only {links} links were found");
    assert_eq!(broken, [""; 0]);
}
