// Following changes.

package freshet

// #include "freshet.h"
import "C"

import (
	"cmp"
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
// It has one reader: a call during another's Next is an error. Ack and Close may come at any time.
type Subscription struct {
	closing context.Context
	cancel  func()
	isNamed bool
	kept    *keptSets
	copySet func(*C.FreshetChangeSet) (*ChangeSet, error)

	mu     sync.Mutex
	object *C.FreshetSubscription
	// lost is why a set was not delivered. None may follow, or its Ack would take in that one.
	lost error
}

// Subscribe follows tables, streams and materialized views. The options may be nil.
//
// The context governs only this call, which may by its end have created or moved a named consumer.
func (db *DB) Subscribe(ctx context.Context, relations []string, options *SubscribeOptions) (*Subscription, error) {
	if options == nil {
		options = new(SubscribeOptions)
	}
	var held cStrings
	defer held.free()
	named := make([]*C.char, len(relations))
	for i, relation := range relations {
		named[i] = held.add(relation)
	}
	if held.err != nil {
		return nil, held.err
	}
	return db.subscribe(ctx, *options, func(d *database, chosen *C.FreshetSubscribeOptions, w watch, out **C.FreshetSubscription) error {
		return check(C.freshet_subscribe(d.object, start[*C.char](named), C.size_t(len(named)), chosen, w.token, out))
	})
}

// SubscribeQuery follows the result of any query that can be a materialized view, beginning with a
// snapshot of it. Its relation is called "query". The context governs only this call.
func (db *DB) SubscribeQuery(ctx context.Context, query string, args ...any) (*Subscription, error) {
	params, err := bindAll(args)
	if err != nil {
		return nil, err
	}
	defer C.freshet_params_free(params)
	options := SubscribeOptions{Snapshot: true}
	return db.subscribe(ctx, options, func(d *database, chosen *C.FreshetSubscribeOptions, w watch, out **C.FreshetSubscription) error {
		return withString(query, func(text *C.char) *C.FreshetError {
			return C.freshet_subscribe_query(d.object, text, params, chosen, w.token, out)
		})
	})
}

func (o SubscribeOptions) copyTo(chosen *C.FreshetSubscribeOptions) error {
	var held cStrings
	defer held.free()
	consumer, after := held.optional(o.Consumer), held.optional(o.After)
	return cmp.Or(
		held.err,
		check(C.freshet_subscribe_options_set_snapshot(chosen, C.bool(o.Snapshot))),
		check(C.freshet_subscribe_options_set_consumer(chosen, consumer)),
		check(C.freshet_subscribe_options_set_after(chosen, after)),
	)
}

type starter func(*database, *C.FreshetSubscribeOptions, watch, **C.FreshetSubscription) error

func (db *DB) subscribe(ctx context.Context, options SubscribeOptions, begin starter) (*Subscription, error) {
	chosen := C.freshet_subscribe_options_new()
	defer C.freshet_subscribe_options_free(chosen)
	if err := cmp.Or(ended(ctx), options.copyTo(chosen)); err != nil {
		return nil, err
	}
	watch := newWatch(ctx)
	defer watch.stop()
	var object *C.FreshetSubscription
	if err := db.shared.use(func(d *database) error { return begin(d, chosen, watch, &object) }); err != nil {
		return nil, blame(ctx, err)
	}
	s := &Subscription{object: object, isNamed: options.Consumer != "", kept: new(keptSets), copySet: copySet}
	s.closing, s.cancel = context.WithCancel(context.Background())
	return s, nil
}

// DropConsumer forgets a named consumer that has no reader, so that the log is no longer kept for it.
// The context stops it only before it has begun.
func (db *DB) DropConsumer(ctx context.Context, name string) error {
	if err := ended(ctx); err != nil {
		return err
	}
	watch := newWatch(ctx)
	defer watch.stop()
	return blame(ctx, db.shared.use(func(d *database) error {
		return withString(name, func(name *C.char) *C.FreshetError {
			return C.freshet_drop_consumer(d.object, name, watch.token)
		})
	}))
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
	case s.lost != nil:
		return s.lost
	}
	return call()
}

// Next waits for the next change set. If the context ends first, nothing is lost.
//
// After any other error it delivers no more. After the last change of a database that has been
// closed, it gives an error of [KindStopped].
func (s *Subscription) Next(ctx context.Context) (set *ChangeSet, err error) {
	err = s.read(func() error {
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
		if set, s.lost = s.copySet(next); s.lost == nil && s.isNamed && set.Position != "" {
			set.receipt = s.kept.keep(next)
			return nil
		}
		C.freshet_change_set_free(next)
		if s.lost == nil {
			set.receipt = &receipt{from: s.kept}
		}
		return s.lost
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

// Close ends it, and any Next that is waiting. A named consumer stays, and the log is kept for it.
func (s *Subscription) Close() error {
	s.cancel()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.kept.freeAll()
	C.freshet_subscription_free(s.object)
	s.object = nil
	return nil
}
