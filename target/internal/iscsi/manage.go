package iscsi

import "go.uber.org/zap"

// Task management functions and their responses (RFC 7143, sections 11.5 and 11.6).
const (
	abortTask       = 1
	abortTaskSet    = 2
	clearTaskSet    = 4
	lunReset        = 5
	targetWarmReset = 6
	targetColdReset = 7
	taskReassign    = 8

	functionComplete     = 0
	noSuchTask           = 1
	noSuchLUN            = 2
	noReassignment       = 4
	functionNotSupported = 5
	functionRejected     = 255
)

func (c *conn) manage(h *header) error {
	if err := c.in.skip(); err != nil {
		return err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	var running []*task
	switch function := h[1] &^ flagFinal; {
	case c.functions == maxImmediate:
		c.pushFunctionResponse(h, functionRejected)
		return nil
	case function == abortTask:
		victim := c.tasks[h.get(atRefTag)]
		if victim == nil {
			c.pushFunctionResponse(h, c.abortUnseen(h))
			return nil
		}
		running = c.abortWhere(func(t *task) bool { return t == victim })
	case function == targetWarmReset, function == targetColdReset:
		running = c.abortWhere(func(*task) bool { return true })
	case function == abortTaskSet, function == clearTaskSet, function == lunReset:
		if h.lun() != 0 {
			c.pushFunctionResponse(h, noSuchLUN)
			return nil
		}
		running = c.abortWhere(func(t *task) bool { return t.h.lun() == 0 })
	case function == taskReassign:
		c.pushFunctionResponse(h, noReassignment)
		return nil
	default:
		c.pushFunctionResponse(h, functionNotSupported)
		return nil
	}
	c.functions++
	go c.finishFunction(*h, running)
	return nil
}

// abortUnseen answers ABORT TASK for a tag that is not in use. If the initiator
// numbered the command but never sent it, that number counts as received.
func (c *conn) abortUnseen(h *header) byte {
	sn := h.get(atRefCmdSN)
	if sn != c.expCmdSN || !c.inWindow(sn) || !before(sn, h.get(atCmdSN)) {
		return noSuchTask
	}
	c.expCmdSN++
	c.maxCmdSN++
	return functionComplete
}

// finishFunction responds once no affected command can take effect any more.
func (c *conn) finishFunction(h header, running []*task) {
	function := h[1] &^ flagFinal
	others := map[*conn][]*task{}
	if function >= clearTaskSet {
		for _, other := range c.server.sessionsOf(c.session.Target) {
			if other != c {
				others[other] = other.clear()
			}
		}
	}
	c.await(running)
	for other, tasks := range others {
		other.await(tasks)
	}
	response := byte(functionComplete)
	if function >= lunReset {
		if err := c.unit.Reset(c.ctx, c.session.Nexus); err != nil {
			c.log().Warn("iSCSI reset failed", zap.Error(err))
			response = functionRejected
		}
	}

	c.mu.Lock()
	c.pushFunctionResponse(&h, response)
	c.functions--
	c.changed.Broadcast()
	c.flush()
	c.mu.Unlock()
	if function == targetColdReset && response == functionComplete {
		for _, each := range c.server.sessionsOf(c.session.Target) {
			each.stop()
		}
	}
}

// clear is another session's reset. This initiator does not know of it, so
// each task keeps its reply: those that run are returned, and the rest will
// fail with a status that invites a retry.
func (c *conn) clear() (running []*task) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, t := range c.tasks {
		if t.cancel != nil {
			running = append(running, t)
		} else {
			t.cleared = true
		}
	}
	return running
}

func (c *conn) await(tasks []*task) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, t := range tasks {
		for !t.ended {
			c.changed.Wait()
		}
	}
}

func (c *conn) pushFunctionResponse(request *header, response byte) {
	r := reply{h: request.answer(opManageDone), slot: !request.immediate()}
	r.h[2] = response
	c.push(&r)
}
