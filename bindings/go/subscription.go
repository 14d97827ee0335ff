// Following changes.

package freshet

// #include "freshet.h"
import "C"

import (
	"context"
	"sync"
)

// SubscribeOptions say where a subscription starts. With none, it gets the commits from now on.
type SubscribeOptions struct {
	// Snapshot begins with the rows that exist, unless there is a position to resume from.
	Snapshot bool
	// Consumer is a name under which it resumes after what it last acknowledged, also after a
	// restart. A name has one reader at a time.
	Consumer string
	// After is a position to resume from.
	After string
}

// A Subscription delivers durable commits in order. No writer waits for it.
//
// It has one reader: a call during another's Next is an error. Only Close may come at any time.
type Subscription struct {
	closing context.Context
	cancel  func()

	mu     sync.Mutex
	object *C.FreshetSubscription
	// last is kept for Tx.Ack.
	last *C.FreshetChangeSet
}

// Subscribe follows tables, streams and materialized views. The options may be nil.
func (db *DB) Subscribe(relations []string, options *SubscribeOptions) (*Subscription, error) {
	if options == nil {
		options = new(SubscribeOptions)
	}
	var held cStrings
	defer held.free()
	named := make([]*C.char, len(relations))
	for i, relation := range relations {
		named[i] = held.add(relation)
	}
	consumer, after := held.optional(options.Consumer), held.optional(options.After)
	if held.err != nil {
		return nil, held.err
	}
	var flags C.uint32_t
	if options.Snapshot {
		flags = C.FRESHET_SUBSCRIBE_SNAPSHOT
	}
	return db.subscribe(func(d *database, out **C.FreshetSubscription) error {
		return check(C.freshet_subscribe(d.object, start[*C.char](named), C.size_t(len(named)), consumer, after, flags, out))
	})
}

// SubscribeQuery follows the result of any query that can be a materialized view, beginning with a
// snapshot of it. Its relation is called "query".
func (db *DB) SubscribeQuery(query string, args ...any) (*Subscription, error) {
	params, err := bindAll(args, nil)
	if err != nil {
		return nil, err
	}
	defer C.freshet_params_free(params)
	return db.subscribe(func(d *database, out **C.FreshetSubscription) error {
		return withString(query, func(text *C.char) *C.FreshetError {
			return C.freshet_subscribe_query(d.object, text, params, C.FRESHET_SUBSCRIBE_SNAPSHOT, out)
		})
	})
}

func (db *DB) subscribe(begin func(*database, **C.FreshetSubscription) error) (*Subscription, error) {
	var object *C.FreshetSubscription
	if err := db.shared.use(func(d *database) error { return begin(d, &object) }); err != nil {
		return nil, err
	}
	closing, cancel := context.WithCancel(context.Background())
	return &Subscription{closing: closing, cancel: cancel, object: object}, nil
}

// DropConsumer forgets a named consumer that has no reader, so that the log is no longer kept for it.
func (db *DB) DropConsumer(name string) error {
	return db.shared.use(func(d *database) error {
		return withString(name, func(name *C.char) *C.FreshetError {
			return C.freshet_drop_consumer(d.object, name)
		})
	})
}

// read makes a call as the one reader.
func (s *Subscription) read(call func() error) error {
	isFree := s.mu.TryLock()
	if isFree {
		defer s.mu.Unlock()
	}
	switch {
	case s.closing.Err() != nil:
		return ErrClosed
	case !isFree:
		return &Error{Kind: KindLocked, SQLState: "55P03", Message: "another goroutine is using the subscription"}
	}
	return call()
}

// Next waits for the next change set. If the context ends first, nothing is lost.
//
// After any other error, or after the last change of a database that has been closed, it gives an
// error of [KindStopped].
func (s *Subscription) Next(ctx context.Context) (set *ChangeSet, err error) {
	err = s.read(func() (err error) {
		if err := ended(ctx); err != nil {
			return err
		}
		either, cancel := context.WithCancel(ctx)
		defer cancel()
		defer context.AfterFunc(s.closing, cancel)()
		watch := newWatch(either)
		defer watch.stop()
		var next *C.FreshetChangeSet
		if err := check(C.freshet_subscription_next(s.object, -1, watch.token, &next)); err != nil {
			if s.closing.Err() != nil {
				return ErrClosed
			}
			return blame(ctx, err)
		}
		C.freshet_change_set_free(s.last)
		s.last = next
		set, err = copySet(next)
		return err
	})
	return set, err
}

// Position is that after the last commit that has been delivered whole, or where the subscription
// started. It is empty until a snapshot has ended.
func (s *Subscription) Position() (string, error) {
	var text [C.FRESHET_POSITION_SIZE]C.char
	err := s.read(func() error { return check(C.freshet_subscription_position(s.object, &text[0])) })
	return C.GoString(&text[0]), err
}

// Ack records that a named consumer has handled all that Next has delivered whole. It is a commit,
// so a busy consumer calls it every so often.
func (s *Subscription) Ack() error {
	return s.read(func() error { return check(C.freshet_subscription_ack(s.object)) })
}

// Ack acknowledges a named consumer's latest change set with this transaction's commit, so that what
// it writes for that set is written exactly once. The set must have a position.
func (tx *Tx) Ack(s *Subscription) error {
	return s.read(func() error {
		if s.last == nil {
			return invalid("the subscription has delivered nothing to acknowledge")
		}
		return done(tx.conn.use(func(object *C.FreshetConnection) error {
			return check(C.freshet_ack_on_commit(object, s.last))
		}))
	})
}

// Close ends it, and any Next that is waiting. A named consumer stays, and the log is kept for it.
func (s *Subscription) Close() error {
	s.cancel()
	s.mu.Lock()
	defer s.mu.Unlock()
	C.freshet_change_set_free(s.last)
	C.freshet_subscription_free(s.object)
	s.object, s.last = nil, nil
	return nil
}
