package wake

import "testing"

func TestNoRingIsLostAndCloseEndsAWait(t *testing.T) {
	var bells [2]*Bell
	for i := range bells {
		var err error
		if bells[i], err = NewBell(); err != nil {
			t.Fatal(err)
		}
		defer bells[i].Close()
	}
	const rounds = 2000
	heard := make(chan int)
	go func() {
		count := 0
		for ; bells[0].Wait(); count++ {
			bells[1].Ring()
		}
		heard <- count
	}()
	for range rounds {
		bells[0].Ring()
		bells[1].Wait()
	}
	bells[0].Close()
	if count := <-heard; count != rounds {
		t.Errorf("%d of %d rings were heard", count, rounds)
	}
}
