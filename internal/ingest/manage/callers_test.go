package manage

import (
	"encoding/binary"
	"testing"
)

func TestAKeyReadBeforeARevocationIsNotKept(t *testing.T) {
	for name, hear := range map[string]func(*callerCache){
		"on this copy":    func(c *callerCache) { c.remove(make([]byte, len(keyHash{}))) },
		"on another copy": func(c *callerCache) { c.hashes() },
	} {
		cache := &callerCache{byHash: map[keyHash]*Caller{}}
		_, generation := cache.get(keyHash{})
		hear(cache)
		cache.add(keyHash{}, generation, &Caller{})
		if kept, _ := cache.get(keyHash{}); kept != nil {
			t.Errorf("a key that was revoked %s was kept", name)
		}
	}
}

func TestTheCacheIsBounded(t *testing.T) {
	cache := &callerCache{byHash: map[keyHash]*Caller{}}
	var hash keyHash
	for i := range uint64(maxCallers + 10) {
		binary.BigEndian.PutUint64(hash[:], i)
		cache.add(hash, 0, &Caller{})
	}
	if newest, _ := cache.get(hash); newest == nil || len(cache.byHash) != maxCallers {
		t.Errorf("the cache holds %d keys, and the newest as %v", len(cache.byHash), newest)
	}
}
