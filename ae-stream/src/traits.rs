//! The traits of `futures-io` and of `tokio::io`, for a stream and for a reference to one.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll};

use crate::Stream;

type Polled<T> = Poll<io::Result<T>>;

/// The methods that the two `AsyncWrite` traits have in common. They differ in the name of `$close`.
macro_rules! writing {
    ($close:ident) => {
        fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, data: &[u8]) -> Polled<usize> {
            self.poll_output(cx, &[IoSlice::new(data)])
        }

        fn poll_write_vectored(
            self: Pin<&mut Self>,
            cx: &mut Context<'_>,
            slices: &[IoSlice<'_>],
        ) -> Polled<usize> {
            self.poll_output(cx, slices)
        }

        fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled<()> {
            self.poll_flushed(cx)
        }

        fn $close(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled<()> {
            self.poll_closed(cx)
        }
    };
}

macro_rules! implement {
    ($stream:ty) => {
        impl futures_io::AsyncRead for $stream {
            fn poll_read(
                self: Pin<&mut Self>,
                cx: &mut Context<'_>,
                buffer: &mut [u8],
            ) -> Polled<usize> {
                self.poll_input(cx, buffer.len(), |data| buffer[..data.len()].copy_from_slice(data))
            }
        }

        impl futures_io::AsyncWrite for $stream {
            writing!(poll_close);
        }

        #[cfg(feature = "tokio")]
        impl tokio::io::AsyncRead for $stream {
            fn poll_read(
                self: Pin<&mut Self>,
                cx: &mut Context<'_>,
                buffer: &mut tokio::io::ReadBuf<'_>,
            ) -> Polled<()> {
                self.poll_input(cx, buffer.remaining(), |data| buffer.put_slice(data)).map_ok(drop)
            }
        }

        #[cfg(feature = "tokio")]
        impl tokio::io::AsyncWrite for $stream {
            writing!(poll_shutdown);

            fn is_write_vectored(&self) -> bool {
                true
            }
        }
    };
}

implement!(Stream);
implement!(&Stream);
