-- The actions of format version 2, which follow tickets.lua. The base is a saved sketch for each
-- tick, so that only changed slices are sent. A parcel gets a new id as it lands, so the log's ids
-- rise.
--
-- Every reader pays for each parcel in the log. If a busy fleet could lengthen the log, compaction
-- would slow down and the log would grow longer still. So it is kept short, and one reader at a
-- time holds a lease to compact it.
local MOST_PARCELS, LEASE_MICROSECONDS = 16, 1000000
-- Log lengths past which a reader is chosen to compact. One that keeps up fetches each parcel once,
-- and gains little from a new base.
local DUE_IF_BEHIND, DUE_IF_KEEPING_UP = 4, 12

local function is_being_compacted()
  return math.abs(microseconds() - tonumber(get('compacting') or 0)) < LEASE_MICROSECONDS
end

local function slices()
  local changed_at = {}
  for tick, id in string.gmatch(get('slices') or '', '(%S+)=(%d+)') do changed_at[tick] = id end
  return changed_at
end

-- Whether a compaction since the id `base` has moved counts between ticks, so that a reader's copy
-- of that base is of no use.
local function is_outdated(base) return tonumber(base) < tonumber(get('reshaped') or 0) end

function actions.send(ticket, parcel)
  local reply = land(ticket, parcel, MOST_PARCELS, next_id)
  return reply[1] == 'full' and is_being_compacted() and {'busy'} or reply
end

-- The reader has the base as of the id `base` and the parcels up to `seen`, and asks whether the id
-- `witnessed` has been lost.
function actions.read(witnessed, seen, base)
  local log = words('log')
  local afresh = seen == '' or was_lost(log, seen) or is_outdated(base)
    or tonumber(base) > tonumber(log[1])
  local index = not afresh and index_of(log, seen)
  local changed = {get('slices') or ''} -- and then each tick that the reader lacks, and its slice
  for tick, id in pairs(slices()) do
    if afresh or not index and tonumber(id) > tonumber(base) then
      changed[#changed + 1], changed[#changed + 2] = tick, get('slice:' .. tick) or ''
    end
  end
  local is_due = #log > (index and DUE_IF_KEEPING_UP or DUE_IF_BEHIND) and not is_being_compacted()
  if is_due then redis.pcall('HSET', key, 'compacting', string.format('%.0f', microseconds())) end
  return {index and 'ok' or 'behind', microseconds(), was_lost(log, witnessed) and 1 or 0,
          get('log'), parcels_after(log, index or 1), changed, is_due and 1 or 0}
end

-- Replaces the parcels up to `through` with new slices, made from the base with the id `base`. The
-- further arguments are pairs: a tick to keep, and its new slice, or '' if it is unchanged.
function actions.compact(through, base, reshaping, ...)
  local log, given = words('log'), {...}
  local index = index_of(log, through) or 1
  if index == 1 or is_outdated(base) then return {'ok'} end
  drop_parcels_through(log, index)
  local unwanted, kept = slices(), {}
  for at = 1, #given, 2 do
    local tick, slice = given[at], given[at + 1]
    if slice ~= '' then set('slice:' .. tick, slice) end
    local id = slice ~= '' and through or unwanted[tick]
    kept[#kept + 1], unwanted[tick] = id and tick .. '=' .. id or nil, nil
  end
  for tick in pairs(unwanted) do redis.call('HDEL', key, 'slice:' .. tick) end
  set('slices', table.concat(kept, ' '), 'compacting', 0)
  if reshaping == '1' then set('reshaped', through) end
  return {'ok'}
end

local reply = run(unpack(ARGV, 4))
if ARGV[3] ~= '0' and reply[1] ~= 'options' then redis.call('EXPIRE', key, ARGV[3]) end
return reply
