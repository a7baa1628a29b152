use super::*;
use crate::scripting::tests::{compiles, keys_of};

fn is_confined(code: &str) -> bool {
    stays_within_declared_keys(code.as_bytes(), &keys_of)
}

#[test]
fn the_usual_locks_and_rate_limiters_are_confined() {
    for code in [
        "return 1",
        "if redis.call('get', KEYS[1]) == ARGV[1] then return redis.call('del', KEYS[1]) \
         else return 0 end",
        "local token = redis.call('get', KEYS[1]) if not token or token ~= ARGV[1] then return 0 end \
         redis.call('set', KEYS[1], token, 'px', tonumber(ARGV[2]) * 1e+3) return 1",
        "local key, limit = KEYS[1], tonumber(ARGV[1]) local now = redis.call('time')[1] \
         local n = redis.pcall('get', key) n = (n or 0) + 1; return {n, limit = limit, [2] = now}",
        "for i, key in ipairs(KEYS) do redis.call(\"set\", key, ARGV[i]) end",
        "for i = 1, #KEYS do redis.call('del', KEYS[i], KEYS[i + 1]) end",
        "return redis.call('del', unpack(KEYS))",
        "redis.call('mset', KEYS[1], 'a', KEYS[2], 'b') redis.call('set', KEYS[1], unpack(ARGV))",
        "local call = redis.call local function f(v) return call('set', KEYS[1], v) end f'x'",
        "-- redis.call('get', 'x')\n--[==[ _G ]] ]==] return \"redis.call('get', \\\"x\\\")\" .. [[_G]]",
        "repeat local k = KEYS[1] until redis.call('get', k) return redis.error_reply('no')",
    ] {
        assert!(compiles(code) && is_confined(code), "{code}");
    }
}

#[test]
fn every_way_to_another_key_is_doubted() {
    for code in [
        "redis.call('get', 'x')",
        "redis.call('get', ARGV[1])",
        "redis.call('get', KEYS[1] .. ':x')",
        "redis.call('get', KEYS[9] or 'x')",
        "redis.call('get', KEYS[1]:sub(2))",
        "redis.call('get', #KEYS)",
        "redis.call('get', -KEYS[1])",
        "redis.call('del', KEYS[1], 'x')",
        "redis.call('del', KEYS[1], unpack(ARGV))",
        "redis.call('mset', KEYS[1], unpack(ARGV))",
        "redis.call('mset', KEYS[1], ...)",
        "redis.call('get', unpack(ARGV))",
        "redis.call(ARGV[1], KEYS[1])",
        "redis.call('get' .. 'x', KEYS[1])",
        "redis.call('g\\101t', 'x')",
        "redis.call'flushall'",
        "redis.call('keys', KEYS[1])",
        "redis['call']('get', 'x')",
        "redis:call('get', 'x')",
        "(redis).call('get', 'x')",
        "local r = redis r.call('get', 'x')",
        "pcall(redis.call, 'get', 'x')",
        "local t = {redis.call} t[1]('get', 'x')",
        "local c c = redis.call c('get', 'x')",
        "local c = nil or redis.call c('get', 'x')",
        "for _, f in pairs(redis) do f('get', 'x') end",
        "for x in redis.call, 'get', 'x' do end",
        "_G.redis.call('get', 'x')",
        "getfenv().redis.call('get', 'x')",
        "loadstring(ARGV[1])()",
        "KEYS[1] = 'x' redis.call('get', KEYS[1])",
        "local a a, KEYS[1] = 1, 'x'",
        "(KEYS)[1] = 'x'",
        "KEYS.a = 'x'",
        "function KEYS.a() end",
        "local k = KEYS k[1] = 'x'",
        "table.insert(KEYS, 'x')",
        "setmetatable(KEYS, {__index = ARGV})",
        "local _, k = ipairs(KEYS) k[1] = 'x'",
        "for _ in function(k) k[1] = 'x' end, KEYS do end",
        "local function f() return KEYS end f()[1] = 'x'",
        "local n = #KEYS ^ setmetatable({}, {__pow = function(k) k[1] = 'x' end})",
        "local KEYS = ARGV redis.call('get', KEYS[1])",
        "local function f(KEYS) redis.call('get', KEYS[1]) end",
        "local k = KEYS[1] k = 'x' redis.call('get', k)",
        "local k = KEYS[1] while true do redis.call('get', k) k = 'x' end",
        "local k = KEYS[1] local function f(k) redis.call('get', k) end",
        "local k = KEYS[1] for _, k in ipairs(ARGV) do redis.call('get', k) end",
        "local k = 'x' do local k = KEYS[1] end redis.call('get', k)",
        "local k = KEYS[1] repeat local k = 'x' until redis.call('get', k)",
        "for k in ipairs(KEYS) do redis.call('get', k) end",
        "local self = KEYS[1] local t = {} function t:f() redis.call('get', self) end",
        "local arg = KEYS[1] local function f(...) redis.call('get', arg) end",
        "local function unpack(k) k[1] = 'x' end unpack(KEYS)",
        "local u = unpack u = function(k) k[1] = 'x' end u(KEYS)",
        "local c = 'time' c = 'flushall' redis.call(c)",
        "--[ comment\nredis.call('get', 'x') --]]",
        "-- comment\rredis.call('get', 'x')",
        "local s = '\\\\' redis.call('get', 'x') --'",
    ] {
        assert!(compiles(code) && !is_confined(code), "{code}");
    }
}
