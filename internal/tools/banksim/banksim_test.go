package banksim

import (
	"reflect"
	"testing"
)

// A tenth of the paper's writes, to be quick; `make bench` runs them all.
func TestTheDefaultBeatsTheMostReliableOrder(t *testing.T) {
	e := Paper()
	e.Writes, e.Seeds = e.Writes/10, 3
	report, err := Run(t.Context(), e)
	if err != nil {
		t.Fatal(err)
	}
	reliable, balanced := report.Results[2], report.Results[3]
	if balanced.LostPercent > reliable.LostPercent || balanced.Moves >= reliable.Moves || balanced.Moves == 0 {
		t.Errorf("balanced: %+v\nreliable: %+v", balanced, reliable)
	}
	if high := report.Good.Levels["high"]; high.Overhead > 1.5 || high.Overhead <= 1 {
		t.Errorf("at high, with good depositors: %+v", high)
	}
}

func TestASeedRepeatsAndSlowRepairLoses(t *testing.T) {
	e := Experiment{Depositors: 12, Slices: 9000, Writes: 200, RepairDelay: 9000, Seeds: 2, FirstSeed: 5}
	first, err := Run(t.Context(), e)
	second, _ := Run(t.Context(), e)
	if err != nil || !reflect.DeepEqual(first, second) || first.Results[0].LostPercent == 0 {
		t.Errorf("%v\n%+v\n%+v", err, first, second)
	}
	if _, err := Run(t.Context(), Experiment{}); err == nil {
		t.Error("an empty experiment ran")
	}
}
