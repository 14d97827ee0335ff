//! Reading the fields of one message, none of which is trusted to be there.

use bytes::{Buf, Bytes};

use super::{Result, malformed};

/// What is left of a message.
pub struct Fields(Bytes);

impl Fields {
    pub fn new(body: Bytes) -> Self {
        Self(body)
    }

    pub fn u8(&mut self) -> Result<u8> {
        self.0.try_get_u8().map_err(|_| malformed())
    }

    pub fn i16(&mut self) -> Result<i16> {
        self.0.try_get_i16().map_err(|_| malformed())
    }

    pub fn i32(&mut self) -> Result<i32> {
        self.0.try_get_i32().map_err(|_| malformed())
    }

    pub fn u32(&mut self) -> Result<u32> {
        self.0.try_get_u32().map_err(|_| malformed())
    }

    pub fn u64(&mut self) -> Result<u64> {
        self.0.try_get_u64().map_err(|_| malformed())
    }

    pub fn bytes(&mut self, count: usize) -> Result<Bytes> {
        if count <= self.0.len() { Ok(self.0.split_to(count)) } else { Err(malformed()) }
    }

    /// Bytes that follow their number, which is negative for NULL.
    pub fn counted(&mut self) -> Result<Option<Bytes>> {
        usize::try_from(self.i32()?).ok().map(|count| self.bytes(count)).transpose()
    }

    /// Text that ends in a NUL. An error before the login may be in any encoding.
    pub fn text(&mut self) -> Result<String> {
        let end = self.0.iter().position(|&byte| byte == 0).ok_or_else(malformed)?;
        Ok(String::from_utf8_lossy(&self.bytes(end + 1)?[..end]).into_owned())
    }

    pub fn rest(&self) -> &[u8] {
        &self.0
    }

    pub fn into_rest(self) -> Bytes {
        self.0
    }
}
