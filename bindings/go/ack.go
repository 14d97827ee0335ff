// Acknowledging change sets.

package freshet

// #include "freshet.h"
import "C"

import (
	"context"
	"runtime"
	"sync"
)

type setHandle = handle[*C.FreshetChangeSet]

// A receipt ties a ChangeSet to the C set that acknowledges it.
type receipt struct {
	from *keptSets
	// set is nil if there is nothing to acknowledge: it has no position, or no named consumer.
	set *setHandle
}

// keptSets are a subscription's C sets. Each is freed with its receipt, or else with the subscription.
type keptSets struct{ all sync.Map }

func (k *keptSets) keep(object *C.FreshetChangeSet) *receipt {
	made := &receipt{k, &setHandle{object: object}}
	k.all.Store(made.set, nil)
	runtime.AddCleanup(made, k.free, made.set)
	return made
}

func (k *keptSets) free(set *setHandle) {
	C.freshet_change_set_free(set.take())
	k.all.Delete(set)
}

func (k *keptSets) freeAll() {
	for set := range k.all.Range {
		k.free(set.(*setHandle))
	}
}

func (r *receipt) use(call func(*C.FreshetChangeSet) error) error {
	defer runtime.KeepAlive(r)
	return r.set.use(call)
}

// Ack records that a named consumer has handled a set that Next gave, and all before it. On a set
// with no position it does nothing. Another goroutine may be in Next meanwhile.
//
// It is a commit, so a busy consumer calls it every so often. The context may end too late to stop it.
func (s *Subscription) Ack(ctx context.Context, set *ChangeSet) error {
	switch {
	case s.closing.Err() != nil:
		return ErrClosed
	case !s.isNamed:
		return invalid("only a named consumer can acknowledge")
	case set == nil || set.receipt == nil || set.receipt.from != s.kept:
		return invalid("the change set is not one that this subscription gave")
	case ctx.Err() != nil || set.receipt.set == nil:
		return ended(ctx)
	}
	watch := newWatch(ctx)
	defer watch.stop()
	return blame(ctx, set.receipt.use(func(object *C.FreshetChangeSet) error {
		return check(C.freshet_ack(object, watch.token))
	}))
}

// Ack acknowledges a named consumer's change set, and all before it, with this transaction's commit,
// so that what it writes for them is written exactly once. The set must have a position, and its
// subscription must be open.
func (tx *Tx) Ack(ctx context.Context, set *ChangeSet) error {
	var refusal error
	err := tx.conn.use(func(conn *C.FreshetConnection) error {
		if refusal = ackOnCommit(ctx, conn, set); refusal != nil {
			C.freshet_fail_transaction(conn)
		}
		return nil
	})
	if err != nil {
		return done(err)
	}
	return refusal
}

func ackOnCommit(ctx context.Context, conn *C.FreshetConnection, set *ChangeSet) error {
	if err := ended(ctx); err != nil {
		return err
	}
	if set == nil || set.receipt == nil || set.receipt.set == nil {
		return invalid("only a change set that a named consumer was given, and that has a position, can be acknowledged")
	}
	return set.receipt.use(func(object *C.FreshetChangeSet) error {
		return check(C.freshet_ack_on_commit(conn, object))
	})
}
