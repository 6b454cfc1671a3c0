% Writes the files of this folder that Octave made. It needs the control package.
pkg load control
save_header_format_string('# Created by Octave');
masses = [2 4 10];
for k = 1:3
  m = masses(k);
  springs{k} = ss([0 1; -20/m -1/m], [0; 1/m], eye(2), 0, 'stname', {'pos', 'vel'}, 'inname', {'force'});
  sampled{k} = c2d(springs{k}, 0.02);
  massive{k} = dss([0 1; -20 -1], [0; 1], eye(2), 0, diag([1 m]));
  A(:, :, k) = springs{k}.a;
  B(:, :, k) = springs{k}.b;
end
save('-text', 'octave_systems_text.mat', 'springs', 'sampled', 'massive');
save('-v7', 'octave_systems_v7.mat', 'springs', 'sampled', 'massive');
save('-v6', 'octave_systems_v6.mat', 'springs');

clear springs sampled massive
lag = tf(1, [1 1]); ts = 0:0.25:1; flag = true; flags = [true false]; z = 1 + 2i; zs = [1+2i 3];
bytes = int8([1 2; 3 4]); count = int32(3); short = single([1.5 2]); Q = sparse(diag([100 1]));
R = 0.01; rows = ['ab'; 'c ']; blank = ''; nothing = []; runs(1).t = 1; runs(2).t = 2; gaps = [NA Inf];
Ts = 7; late = @(x) x + Ts; Ts = 0; sine = @sin; tricky = "a\n# name: R\nü"; box = cell(1, 1, 2);
[~, ~, swap] = lu([1 2; 3 4]); global shared; shared = 3; cube = repmat('a', [1 2 2]); unit = eye(2);
names = {'leicht', 'mäßig', 'schwer'};
save('-text', 'octave_everything.mat');
