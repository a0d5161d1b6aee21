package cluster

import (
	"slices"
	"strconv"
	"testing"

	"pgregory.net/rapid"
)

func TestMovesConvergeOnLiveVoters(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		seats := []seat{{name: "leader", instance: "leader", voter: true, ready: true}}
		alive, voters := slices.Clone(seats), 1
		for i := range rapid.IntRange(0, 9).Draw(t, "nodes") {
			s := seat{name: strconv.Itoa(i), instance: strconv.Itoa(i)}
			if s.voter = voters < maxVoters && rapid.Bool().Draw(t, "voter"); s.voter {
				voters++
			}
			switch rapid.SampledFrom([]string{"up", "dead", "wiped", "new"}).Draw(t, "kind") {
			case "up":
				s.ready = true
				seats, alive = append(seats, s), append(alive, s)
			case "dead":
				s.gone = true
				seats = append(seats, s)
			case "wiped":
				seats, alive = append(seats, s), append(alive, seat{name: s.name, instance: s.name + "'"})
			case "new":
				alive = append(alive, seat{name: s.name, instance: s.name})
			}
		}
		for moves := 0; ; moves++ {
			move, s := nextMove(seats, alive)
			i := slices.Index(seats, s)
			if move == actionNone {
				break
			} else if moves > 50 || move == actionPromote && !s.ready || move == actionDemote && s.ready {
				t.Fatalf("move %d: %+v %s", moves, s, move)
			}
			switch move {
			case actionAdmit:
				seats = append(seats, seat{name: s.name, instance: s.instance, ready: true})
			case actionDismiss:
				seats = slices.Delete(seats, i, i+1)
			default:
				seats[i].voter = move == actionPromote
			}
		}
		all := slices.DeleteFunc(seats, func(s seat) bool { return !s.voter })
		if voters = len(all); voters > maxVoters || len(slices.DeleteFunc(all, func(s seat) bool { return !s.ready })) != min(len(alive), maxVoters) {
			t.Fatalf("%d voters of %d nodes alive: %+v", voters, len(alive), all)
		}
	})
}
