//! The model hub, and the cache that is shared with its other clients.
//!
//! A file enters the cache by a rename, and only once it has been checked. So processes that
//! download together, or are killed, leave no part of one under its name.

use std::ffi::OsString;
use std::io::{Error, Result, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use ureq::Agent;
use ureq::tls::{Certificate, RootCerts, TlsConfig};

use crate::files::{MODEL, Pinned, REVISION, TOKENIZER, WEIGHTS, within};

const ENDPOINT: &str = "https://huggingface.co";
/// How long the hub may be silent, in seconds, unless `HF_HUB_DOWNLOAD_TIMEOUT` says otherwise.
const SILENCE: u32 = 30;
const LONGEST_DOWNLOAD: Duration = Duration::from_secs(3600);

/// Where the model is downloaded from, and where it is kept.
pub struct Hub {
    endpoint: String,
    /// There is none for a user with no home.
    folder: Option<PathBuf>,
    is_offline: bool,
    silence: Duration,
}

impl Hub {
    /// As the `HF_` variables of the environment describe it.
    pub fn from_env() -> Self {
        Self::new(|name| std::env::var_os(name), std::env::home_dir())
    }

    fn new(variable: impl Fn(&str) -> Option<OsString>, home: Option<PathBuf>) -> Self {
        let variable = |name| variable(name).filter(|value| !value.is_empty());
        let text = |name| variable(name).map(|value| value.to_string_lossy().into_owned());
        let path = |name| {
            let path = PathBuf::from(variable(name)?);
            let at_home = home.as_ref().zip(path.strip_prefix("~").ok());
            Some(at_home.map_or(path.clone(), |(home, rest)| home.join(rest)))
        };
        let caches = path("XDG_CACHE_HOME").or_else(|| Some(home.as_ref()?.join(".cache")));
        let hf_home = path("HF_HOME").or_else(|| Some(caches?.join("huggingface")));
        let cache = path("HF_HUB_CACHE").or_else(|| Some(hf_home?.join("hub")));
        let model = format!("models--{}", MODEL.replace('/', "--"));
        let offline = text("HF_HUB_OFFLINE").unwrap_or_default().to_lowercase();
        let silence = text("HF_HUB_DOWNLOAD_TIMEOUT").and_then(|seconds| seconds.parse().ok());
        Self {
            endpoint: text("HF_ENDPOINT")
                .as_deref()
                .unwrap_or(ENDPOINT)
                .trim_end_matches('/')
                .into(),
            folder: cache.map(|cache| cache.join(model).join("snapshots").join(REVISION)),
            is_offline: ["1", "on", "yes", "true"].contains(&&*offline),
            silence: Duration::from_secs(silence.unwrap_or(SILENCE).into()),
        }
    }

    /// The folder of the cache that has the model's files, if they have been downloaded.
    pub fn cached(&self) -> Option<&Path> {
        let has_all = |at: &&Path| [TOKENIZER, WEIGHTS].iter().all(|it| at.join(it.name).exists());
        self.folder.as_deref().filter(has_all)
    }

    pub(crate) fn fetch(&self, file: &Pinned) -> Result<Vec<u8>> {
        let Some(folder) = &self.folder else {
            return Err(Error::other("there is no home folder to keep it in, and no HF_HOME"));
        };
        match file.read(folder) {
            Ok(bytes) => return Ok(bytes),
            Err(cause) if self.is_offline => {
                return Err(within("HF_HUB_OFFLINE forbids a download".into(), cause));
            }
            Err(_) => {}
        }
        let unwritable = |cause| within(format!("cannot write to {}", folder.display()), cause);
        // This comes first, so that nothing is downloaded that cannot be kept.
        std::fs::create_dir_all(folder).map_err(unwritable)?;
        let mut staged = stage(folder).map_err(unwritable)?;
        let bytes = self.download(file)?;
        staged.write_all(&bytes).map_err(unwritable)?;
        staged.persist(folder.join(file.name)).map_err(|failure| unwritable(failure.error))?;
        Ok(bytes)
    }

    fn download(&self, file: &Pinned) -> Result<Vec<u8>> {
        let url = format!("{}/{MODEL}/resolve/{REVISION}/{}", self.endpoint, file.name);
        let response = self.agent().get(&url).call().map_err(ureq::Error::into_io);
        let bytes = response.and_then(|response| file.take(response.into_body().into_reader()));
        // The endpoint is not shown, as it may hold a password.
        bytes.map_err(|cause| within(format!("cannot download {} from the hub", file.name), cause))
    }

    fn agent(&self) -> Agent {
        #[allow(deprecated, reason = "it lacks post-quantum key exchange, but builds anywhere")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let roots = rustls_native_certs::load_native_certs().certs;
        let roots = roots.iter().map(|root| Certificate::from_der(root).to_owned()).collect();
        let tls = TlsConfig::builder()
            .unversioned_rustls_crypto_provider(provider)
            .root_certs(RootCerts::Specific(Arc::new(roots)));
        let config = Agent::config_builder()
            .tls_config(tls.build())
            .timeout_connect(Some(self.silence))
            .timeout_per_read(Some(self.silence))
            .timeout_global(Some(LONGEST_DOWNLOAD));
        config.build().new_agent()
    }
}

/// A file that others may read as they may any new one, since a cache can be shared.
fn stage(folder: &Path) -> Result<tempfile::NamedTempFile> {
    let create = |path: &Path| std::fs::File::create_new(path);
    tempfile::Builder::new().make_in(folder, create)
}

#[cfg(test)]
mod tests;
