//! One conformance suite for any backend.
