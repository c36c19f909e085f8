//! Lending the loop and its state to the future that is being polled.

use std::cell::Cell;
use std::ptr::NonNull;

/// A place from which code further down the stack can borrow an `A` and a `B`.
pub(crate) struct Loan<A, B>(Cell<Option<(NonNull<A>, NonNull<B>)>>);

/// Puts a loan's earlier contents back, on return or on unwind.
struct Restore<'a, A, B>(&'a Loan<A, B>, Option<(NonNull<A>, NonNull<B>)>);

impl<A, B> Drop for Restore<'_, A, B> {
    fn drop(&mut self) {
        self.0.0.set(self.1);
    }
}

impl<A, B> Loan<A, B> {
    pub(crate) fn new() -> Self {
        Loan(Cell::new(None))
    }

    /// Lets [`borrow`](Self::borrow) have `a` and `b` for as long as `call` runs.
    pub(crate) fn lend<T>(&self, a: &mut A, b: &mut B, call: impl FnOnce() -> T) -> T {
        let _restore = Restore(self, self.0.replace(Some((a.into(), b.into()))));
        call()
    }

    /// Calls `call` with what has been lent, unless that is nothing or is borrowed already.
    pub(crate) fn borrow<T>(&self, call: impl FnOnce(&mut A, &mut B) -> T) -> Option<T> {
        let restore = Restore(self, self.0.take());
        let (mut a, mut b) = restore.1?;
        // SAFETY: the pointers are in the cell only while the `lend` that stored them is further up
        // the stack, and it holds their exclusive borrows without using them. They are out of the
        // cell until `call` has returned, so these are the only references.
        Some(unsafe { call(a.as_mut(), b.as_mut()) })
    }
}

#[test]
fn a_loan_is_exclusive_and_ends_with_its_call() {
    let (loan, mut number, mut other) = (Loan::new(), 1, 10);
    let add = || loan.borrow(|number: &mut i32, ()| *number += 1);
    loan.lend(&mut number, &mut (), || {
        loan.borrow(|_, unit| {
            assert_eq!(add(), None);
            assert_eq!(loan.lend(&mut other, unit, add), Some(()));
            assert_eq!(add(), None);
        });
        assert!(crate::error::catch_panic(|| loan.borrow(|_, _| panic!())).is_err());
        assert_eq!(add(), Some(()));
    });
    assert_eq!((add(), number, other), (None, 2, 11));
}
