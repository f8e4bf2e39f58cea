package share

import "testing"

type tenant struct {
	Account
	cost, turns int
}

func serve(clock *Clock, line *Line[*tenant], turns int) {
	for range turns {
		next := line.First()
		next.turns++
		clock.Charge(&next.Account, next.cost)
	}
}

func TestTurnsFollowWeightAndCost(t *testing.T) {
	var clock Clock
	var line Line[*tenant]
	light, heavy, large := &tenant{cost: 1}, &tenant{cost: 1}, &tenant{cost: 10}
	heavy.Weight = 3
	for _, each := range []*tenant{light, heavy, large} {
		line.Join(&clock, &each.Account, each)
	}
	serve(&clock, &line, 4100)
	for want, got := range map[int]int{1000: light.turns, 3000: heavy.turns, 100: large.turns} {
		if got < want-2 || got > want+2 {
			t.Errorf("%d turns, want %d", got, want)
		}
	}
}

func TestANewcomerGoesFirstButHasSavedNothingUp(t *testing.T) {
	var clock Clock
	var line Line[*tenant]
	for range 100 {
		busy := &tenant{cost: 1}
		line.Join(&clock, &busy.Account, busy)
	}
	serve(&clock, &line, 100_000)
	newcomer := &tenant{cost: 1}
	line.Join(&clock, &newcomer.Account, newcomer)
	if serve(&clock, &line, headStart); newcomer.turns != headStart {
		t.Errorf("it had %d of the first %d turns", newcomer.turns, headStart)
	}
	if serve(&clock, &line, 1010); newcomer.turns > headStart+12 {
		t.Errorf("it had %d of the next 1,010 turns, among 101 tenants", newcomer.turns-headStart)
	}
}

func TestAllowancesFollowWeightsAndLeaveRoom(t *testing.T) {
	const size = 9000
	weights, held, used := []int{1, 3}, []int{0, 0}, 0
	for range size {
		for i, weight := range weights {
			if held[i] < Allowance(size, used, weight) {
				held[i], used = held[i]+1, used+1
			}
			// What is held drains, and is filled again only within the allowance.
			if held[i] > Allowance(size, used, weight)+2*weight {
				held[i], used = held[i]-1, used-1
			}
		}
	}
	if held[0] < 1990 || held[0] > 2010 || held[1] < 5990 || held[1] > 6010 {
		t.Errorf("they hold %v, want about 2000 and 6000", held)
	}
}
