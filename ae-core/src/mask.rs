//! Directions of interest and of readiness.

bitflags::bitflags! {
    /// The directions that a descriptor is watched for, or is ready in.
    ///
    /// Later versions may add flags, so use [`BOTH`](Self::BOTH) and not `all()`.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
    pub struct Mask: u8 {
        /// A read or an accept would not block.
        #[doc(alias = "AE_READABLE")]
        const READABLE = 1;
        /// A write would not block.
        #[doc(alias = "AE_WRITABLE")]
        const WRITABLE = 2;
        /// Call the write handler before the read handler when both directions are ready.
        ///
        /// With the barrier, a reply that the read handler queues is never sent in the same turn,
        /// so a before-sleep hook can sync a log first. Switching `WRITABLE` off clears the
        /// barrier. Events and backends never see this flag.
        #[doc(alias = "AE_BARRIER")]
        const BARRIER = 4;
    }
}

impl Mask {
    /// No direction.
    #[doc(alias = "AE_NONE")]
    pub const NONE: Mask = Mask::empty();
    /// Readable and writable.
    pub const BOTH: Mask = Mask::READABLE.union(Mask::WRITABLE);

    /// Whether [`READABLE`](Self::READABLE) is set.
    #[inline]
    pub const fn is_readable(self) -> bool {
        self.contains(Mask::READABLE)
    }

    /// Whether [`WRITABLE`](Self::WRITABLE) is set.
    #[inline]
    pub const fn is_writable(self) -> bool {
        self.contains(Mask::WRITABLE)
    }
}
