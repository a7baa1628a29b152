//! A data file that a core writes: direct where it can be, and buffered otherwise.

use crate::engine::file_io;
use glommio::io::{BufferedFile, DmaFile, OpenOptions};
use std::io;
use std::os::fd::AsRawFd;
use std::path::Path;
use std::sync::Once;

/// Direct writes are whole blocks of this size, which suits every device and filesystem.
pub const BLOCK_BYTES: usize = 4096;

pub enum DataFile {
    Direct(DmaFile),
    Buffered(BufferedFile),
}

impl DataFile {
    /// Opens a file for writing, and makes it if there is none.
    pub async fn open(path: &Path, direct: bool) -> io::Result<Self> {
        let mut options = OpenOptions::new();
        options.write(true).create(true);
        let buffered = checked(options.buffered_open(path)).await?;
        if !direct {
            return Ok(Self::Buffered(buffered));
        }
        let reopened = reopen_direct(&buffered, path, &options).await?;
        let Some(file) = reopened else {
            static NOTICE: Once = Once::new();
            NOTICE.call_once(|| {
                log::warn!("The filesystem of {path:?} refuses direct I/O: using buffered files");
            });
            return Ok(Self::Buffered(buffered));
        };
        Self::Buffered(buffered).close().await;
        Ok(Self::Direct(file))
    }

    /// What the offset of a write must be a multiple of. Its end is padded with zeros to the same.
    pub fn alignment(&self) -> usize {
        match self {
            Self::Direct(file) => BLOCK_BYTES.max(file.alignment() as usize),
            Self::Buffered(_) => 1,
        }
    }

    /// Writes `pieces` one after another, and then zeros up to `len` bytes or to the alignment.
    pub async fn write_at(&self, offset: u64, pieces: &[&[u8]], len: usize) -> io::Result<()> {
        let len = len.next_multiple_of(self.alignment());
        let mut done = 0;
        while done < len {
            let at = offset + done as u64;
            let written = match self {
                Self::Direct(file) => {
                    let mut buffer = file.alloc_dma_buffer(len - done);
                    fill(buffer.as_bytes_mut(), pieces, done);
                    checked(file.write_at(buffer, at)).await?
                }
                Self::Buffered(file) => {
                    let mut buffer = vec![0; len - done];
                    fill(&mut buffer, pieces, done);
                    checked(file.write_at(buffer, at)).await?
                }
            };
            // A short write is followed by one that tells why.
            match written - written % self.alignment() {
                0 => return Err(io::Error::from_raw_os_error(libc::ENOSPC)),
                whole => done += whole,
            }
        }
        Ok(())
    }

    pub async fn sync(&self) -> io::Result<()> {
        match self {
            Self::Direct(file) => checked(file.fdatasync()).await,
            Self::Buffered(file) => checked(file.fdatasync()).await,
        }
    }

    /// Takes disk space for a file of this length, without writing it.
    pub async fn allocate(&self, len: u64) -> io::Result<()> {
        match self {
            Self::Direct(file) => checked(file.pre_allocate(len, false)).await,
            Self::Buffered(file) => checked(file.pre_allocate(len, false)).await,
        }
    }

    pub async fn truncate(&self, len: u64) -> io::Result<()> {
        match self {
            Self::Direct(file) => checked(file.truncate(len)).await,
            Self::Buffered(file) => checked(file.truncate(len)).await,
        }
    }

    /// Whatever matters has been synced, so a failure here loses nothing.
    pub async fn close(self) {
        let _ = match self {
            Self::Direct(file) => checked(file.close()).await,
            Self::Buffered(file) => checked(file.close()).await,
        };
    }
}

/// Awaits an operation, and keeps only the system's reason if it fails.
async fn checked<T>(operation: impl Future<Output = glommio::Result<T, ()>>) -> io::Result<T> {
    file_io(operation).await.map_err(|error| {
        let code = error.raw_os_error();
        code.map_or_else(|| error.into(), io::Error::from_raw_os_error)
    })
}

/// `None` if direct I/O is not to be had.
async fn reopen_direct(
    file: &BufferedFile,
    path: &Path,
    options: &OpenOptions,
) -> io::Result<Option<DmaFile>> {
    // glommio panics if the name is deleted while it opens the file, and this one cannot be.
    // Some kernels do not let io_uring's threads follow `self`.
    let process = Path::new("/proc/self").canonicalize();
    let name = process.map_or_else(
        |_| path.into(),
        |it| it.join(format!("fd/{}", file.as_raw_fd())),
    );
    match checked(options.dma_open(name)).await {
        Ok(file) if is_direct(&file) && !is_polled(&file) => Ok(Some(file)),
        Ok(file) => checked(file.close()).await.map(|()| None),
        Err(error) if matches!(error.raw_os_error(), Some(libc::EINVAL | libc::EOPNOTSUPP)) => {
            Ok(None)
        }
        Err(error) => Err(error),
    }
}

/// glommio polls for the writes to a device that offers it. The filesystem may then refuse each
/// one, and a core would not be woken by those that succeed.
fn is_polled(file: &DmaFile) -> bool {
    let device = format!("/sys/dev/block/{}:{}", file.dev_major(), file.dev_minor());
    // A partition has the queue of its disk.
    let read = |queue| std::fs::read(format!("{device}/{queue}/io_poll"));
    (read("queue").or_else(|_| read("../queue"))).is_ok_and(|it| it.starts_with(b"1"))
}

/// glommio opens a file on tmpfs without saying that it is not direct.
fn is_direct(file: &DmaFile) -> bool {
    // SAFETY: this only reads the flags of a descriptor that is open.
    unsafe { libc::fcntl(file.as_raw_fd(), libc::F_GETFL) & libc::O_DIRECT != 0 }
}

/// Copies the pieces, less their first `skipped` bytes, and zeroes the rest of the buffer.
fn fill(mut buffer: &mut [u8], pieces: &[&[u8]], mut skipped: usize) {
    for piece in pieces {
        let rest = piece.get(skipped..).unwrap_or_default();
        skipped -= piece.len() - rest.len();
        let filled;
        (filled, buffer) = buffer.split_at_mut(rest.len());
        filled.copy_from_slice(rest);
    }
    buffer.fill(0);
}
