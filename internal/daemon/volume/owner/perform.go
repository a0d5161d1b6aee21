package owner

import (
	"context"
	"errors"
	"fmt"
	"time"

	"go.uber.org/zap"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/ownership"
)

// TellTimeout bounds a message between the volumes of two nodes.
const TellTimeout = 3 * time.Second

var errUnsafeCut = errors.New("a successor would not be safe from this node's writes")

// perform does the I/O of an action, and returns the event that answers it, if
// any. Serving is the stack that served when the action was decided.
func (v *Volume) perform(action ownership.Action, serving *Stack) ownership.Event {
	var done ownership.Done
	switch a := action.(type) {
	case ownership.Commit:
		done.Err = <-v.k.commit(a.Edit)
	case ownership.Open:
		v.opened, done.Err = v.open(a)
	case ownership.Replay:
		done.Err = v.opened.replay()
	case ownership.MakeTop:
		done.Top = new(catalog.Layer)
		*done.Top, done.Err = v.k.Layers.NewTop(v.Name, a.Over, a.Size)
	case ownership.FindHeir:
		done.Heir = v.findHeir(a.Nodes)
	case ownership.Adjust:
		serving.adjust()
	case ownership.Probe:
		done.Err = v.probe(a.Node, a.Manual)
	case ownership.Secure:
		done.Err = serving.secure(a)
	case ownership.Muster:
		done.Err = serving.muster(a.Patience)
	case ownership.Join:
		v.opened.join(a)
	case ownership.Close:
		v.stack.Store(nil)
		done.Closed, done.Err = serving.close(a)
		done.FlushFailed = done.Err != nil && serving.Chain.TakeFlushFailure()
	case ownership.Offer:
		done.Err = v.tell(a.Node, func(ctx context.Context) error { return v.Front.Offer(ctx, a.Node, &a.Handover) })
	case ownership.SettleCache:
		if a.Sealed {
			v.opened.Chain.Seal()
		} else {
			done.Versions = v.opened.Chain.EndTerm()
		}
	case ownership.Abandon:
		v.stack.Store(nil)
		serving.abandon()
		done.FlushFailed = serving.Chain.TakeFlushFailure()
	case ownership.Save:
		if a.Stamps != nil {
			v.k.commit(a.Stamps) // without them the next term takes the layers as after a crash
		}
		if err := v.k.save(v.ID, a.Handover); err != nil {
			v.Log.Warn("the cache will start cold", zap.Error(err))
		}
	default:
		return v.performBeside(action, serving)
	}
	return done
}

// performBeside is perform for the actions that the machine's state does not wait for.
func (v *Volume) performBeside(action ownership.Action, serving *Stack) ownership.Event {
	switch a := action.(type) {
	case ownership.Reach:
		return ownership.Looked{Err: v.reach(a.Layers)}
	case ownership.AskHeirs:
		return ownership.Looked{Heir: v.findHeir(a.Nodes)}
	case ownership.Record:
		return ownership.Looked{Err: <-v.k.commit(a.Edit)}
	case ownership.Cut:
		if !serving.Chain.Cut(a.Why, false) {
			return ownership.Looked{Err: errUnsafeCut}
		}
		return ownership.Looked{}
	case ownership.Prompt:
		_ = v.tell(a.Node, func(ctx context.Context) error { return v.Front.Prompt(ctx, a.Node) }) // Raft tells it too
	case ownership.Remove:
		_ = v.k.Layers.Remove(a.Layer) // or else it is swept as an orphan
	case ownership.DropSessions:
		v.Front.DropSessions()
	default:
		panic(fmt.Sprintf("no shell for the action %T", action))
	}
	return nil
}

// reach reports whether this node could open the layers now.
func (v *Volume) reach(layers []catalog.Layer) error {
	for _, l := range layers {
		if err := v.k.Layers.Stuck(l.ID); err != nil {
			return err
		}
	}
	return v.k.Layers.Probe(layers)
}

func (v *Volume) tell(node string, send func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(v.k.leaseContext(), TellTimeout)
	defer cancel()
	if err := send(ctx); err != nil {
		// Not wrapped: the other node's kind of failure is not this request's.
		return fmt.Errorf("node %s cannot take volume %s: %s", node, v.Name, err.Error())
	}
	return nil
}

func (v *Volume) probe(node string, manual bool) error {
	return v.tell(node, func(ctx context.Context) error { return v.Front.Probe(ctx, node, manual) })
}

func (v *Volume) findHeir(nodes []string) string {
	answers := make(chan string, len(nodes))
	for _, node := range nodes {
		go func() {
			if v.probe(node, false) != nil {
				node = ""
			}
			answers <- node
		}()
	}
	for range nodes {
		if node := <-answers; node != "" {
			return node
		}
	}
	return ""
}
