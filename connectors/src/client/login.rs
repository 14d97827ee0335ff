//! Beginning a session: its settings, and proof of the password.

use postgres_protocol::authentication::md5_hash;
use postgres_protocol::authentication::sasl::{ChannelBinding, SCRAM_SHA_256, ScramSha256};
use postgres_protocol::message::{backend, frontend};

use super::{Address, Canceler, Client, Error, Fields, POLL, Report, Result, malformed};

// What the server may ask for.
const ACCEPTED: i32 = 0;
const CLEARTEXT: i32 = 3;
const MD5: i32 = 5;
const SASL: i32 = 10;
const SASL_CONTINUE: i32 = 11;
const SASL_FINAL: i32 = 12;

impl Client {
    pub(super) fn log_in(&mut self, address: &Address, settings: &[(&str, &str)]) -> Result<()> {
        let always = [
            ("user", &*address.user),
            ("database", &*address.database),
            ("client_encoding", "UTF8"),
        ];
        let parameters = always.iter().chain(settings).copied();
        self.send(|out| frontend::startup_message(parameters, out))?;
        self.authenticate(address)?;
        loop {
            match self.receive()? {
                (backend::BACKEND_KEY_DATA_TAG, mut key) => {
                    let (process, secret) = (key.i32()?, key.i32()?);
                    self.canceler = Some(Canceler { server: self.socket.peer()?, process, secret });
                }
                (backend::READY_FOR_QUERY_TAG, _) => return Ok(()),
                _ => return Err(malformed()),
            }
        }
    }

    fn authenticate(&mut self, address: &Address) -> Result<()> {
        let usage = |text: &str| Error::Usage(text.into());
        let password = address.password.as_deref().map(str::as_bytes);
        let password = password.ok_or(usage("the server wants a password"));
        match self.request()? {
            (ACCEPTED, _) => return Ok(()),
            (CLEARTEXT, _) if self.socket.is_encrypted() => {
                let password = password?;
                self.send(|out| frontend::password_message(password, out))?;
            }
            (CLEARTEXT, _) => {
                return Err(usage(
                    "the server wants the password in the clear, which is done only over TLS",
                ));
            }
            (MD5, salt) => {
                let salt = salt.rest().try_into().map_err(|_| malformed())?;
                let hash = md5_hash(address.user.as_bytes(), password?, salt);
                self.send(|out| frontend::password_message(hash.as_bytes(), out))?;
            }
            (SASL, offered) if offers_scram(&offered) => self.scram(password?)?,
            _ => {
                return Err(usage(
                    "the server wants a way of logging in that Freshet lacks. Use scram-sha-256 in its pg_hba.conf",
                ));
            }
        }
        self.expect(ACCEPTED).map(drop)
    }

    fn scram(&mut self, password: &[u8]) -> Result<()> {
        let failed = |cause| Error::Connection(format!("the server failed SCRAM: {cause}"));
        let mut scram = ScramSha256::new(password, ChannelBinding::unsupported());
        self.send(|out| frontend::sasl_initial_response(SCRAM_SHA_256, scram.message(), out))?;
        scram.update(self.expect(SASL_CONTINUE)?.rest()).map_err(failed)?;
        self.send(|out| frontend::sasl_response(scram.message(), out))?;
        scram.finish(self.expect(SASL_FINAL)?.rest()).map_err(failed)
    }

    fn receive(&mut self) -> Result<(u8, Fields)> {
        loop {
            match self.try_receive(POLL)? {
                Some((backend::ERROR_RESPONSE_TAG, fields)) => {
                    return Err(Error::Server(Report::read(fields)?));
                }
                None | Some((backend::NOTICE_RESPONSE_TAG | backend::PARAMETER_STATUS_TAG, _)) => {}
                Some(message) => return Ok(message),
            }
        }
    }

    fn request(&mut self) -> Result<(i32, Fields)> {
        match self.receive()? {
            (backend::AUTHENTICATION_TAG, mut fields) => Ok((fields.i32()?, fields)),
            _ => Err(malformed()),
        }
    }

    fn expect(&mut self, wanted: i32) -> Result<Fields> {
        let (code, fields) = self.request()?;
        if code == wanted { Ok(fields) } else { Err(malformed()) }
    }
}

fn offers_scram(mechanisms: &Fields) -> bool {
    mechanisms.rest().split(|&byte| byte == 0).any(|name| name == SCRAM_SHA_256.as_bytes())
}
